//! Reading requests in Redis's protocol: an array of bulk strings, or a line of words.

/// The longest that a request may be, in bytes.
pub const MAX_REQUEST: usize = 64 << 20;
const MAX_LINE: usize = 64 << 10;
const MAX_ARGUMENTS: usize = 64 << 10;

/// Why there is no request at the front of the input.
pub enum NoRequest {
    Incomplete,
    Invalid(&'static str),
}

/// Takes one request from the front of `input`. After an error, `input` is unchanged.
pub fn take_request<'a>(input: &mut &'a [u8]) -> Result<Vec<&'a [u8]>, NoRequest> {
    let mut rest = *input;
    let first = take_line(&mut rest)?;
    let words = match first.strip_prefix(b"*") {
        Some(count) => (0..length(count, MAX_ARGUMENTS)?)
            .map(|_| take_bulk(&mut rest))
            .collect::<Result<_, _>>()?,
        None => first.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect(),
    };
    *input = rest;
    Ok(words)
}

fn take_line<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], NoRequest> {
    match input.iter().take(MAX_LINE).position(|&byte| byte == b'\n') {
        Some(end) => Ok(input.split_off(..=end).unwrap_or_default().trim_ascii_end()),
        None if input.len() < MAX_LINE => Err(NoRequest::Incomplete),
        None => Err(NoRequest::Invalid("a line is too long")),
    }
}

fn take_bulk<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], NoRequest> {
    let digits = take_line(input)?.strip_prefix(b"$").ok_or(NoRequest::Invalid("expected '$'"))?;
    let bulk = input.split_off(..length(digits, MAX_REQUEST)? + 2).ok_or(NoRequest::Incomplete)?;
    bulk.strip_suffix(b"\r\n").ok_or(NoRequest::Invalid("a string is longer than it said"))
}

fn length(digits: &[u8], most: usize) -> Result<usize, NoRequest> {
    let length = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    length.filter(|&length| length <= most).ok_or(NoRequest::Invalid("invalid length"))
}
