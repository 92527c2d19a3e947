//! The bytes of both formats, one token at a time. `docs/abi.md` states the same rules.

use super::error::Error;

pub const NIL: u8 = 0xc0;
/// The one byte that MessagePack never uses. It begins a message in the exact format, and within
/// such a message it begins each of the tokens in [`extra`].
pub const EXACT: u8 = 0xc1;

/// The tokens that the exact format adds to MessagePack. Each follows an [`EXACT`] byte.
pub mod extra {
    /// `Some`, followed by a value that could otherwise be taken for `None`.
    pub const SOME: u8 = 0;
    pub const UNIT_STRUCT: u8 = 1;
    pub const U128: u8 = 2;
    pub const I128: u8 = 3;
    /// A sequence of `u8`, followed by a MessagePack byte string with its elements.
    pub const BYTE_LIST: u8 = 4;
}

/// A scalar, or the head of a value whose parts follow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token<'a> {
    Nil,
    Bool(bool),
    Unsigned(u64),
    Signed(i64),
    F32(f32),
    F64(f64),
    /// Text that has not been checked to be UTF-8.
    Str(&'a [u8]),
    Bytes(&'a [u8]),
    Array(usize),
    Map(usize),
    Extension(i8, &'a [u8]),
    Some,
    UnitStruct,
    /// Big-endian. A reference keeps the token small.
    U128(&'a [u8; 16]),
    I128(&'a [u8; 16]),
    ByteList(&'a [u8]),
}

impl Token<'_> {
    /// How many values follow as its parts. A map's keys count too.
    pub fn parts(self) -> u64 {
        match self {
            Self::Array(len) => len as u64,
            Self::Map(len) => 2 * len as u64,
            Self::Some => 1,
            _ => 0,
        }
    }
}

/// A position in a message.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    rest: &'a [u8],
    message_len: usize,
}

impl<'a> Reader<'a> {
    /// A reader at the message's value, in either format.
    #[inline]
    pub fn new(message: &'a [u8]) -> Self {
        Self { rest: message.strip_prefix(&[EXACT]).unwrap_or(message), message_len: message.len() }
    }

    pub fn at(message: &'a [u8], offset: usize) -> Self {
        Self { rest: &message[offset..], message_len: message.len() }
    }

    #[inline]
    pub fn offset(&self) -> usize {
        self.message_len - self.rest.len()
    }

    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Moves past `prefix`, if that comes next.
    #[inline]
    pub fn eat(&mut self, prefix: &[u8]) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    /// Reads a string of up to 31 bytes, if one comes next.
    #[inline]
    pub fn short_str(&mut self) -> Option<&'a [u8]> {
        let (marker @ 0xa0..=0xbf, rest) = self.rest.split_first()? else {
            return None;
        };
        let text;
        (text, self.rest) = rest.split_at_checked(usize::from(marker & 31))?;
        Some(text)
    }

    /// Reads an unsigned integer, if one comes next.
    #[inline]
    pub fn unsigned(&mut self) -> Option<u64> {
        let value;
        (value, self.rest) = match *self.rest {
            [n @ ..0x80, ref rest @ ..] | [0xcc, n, ref rest @ ..] => (n.into(), rest),
            [0xcd, a, b, ref rest @ ..] => (u16::from_be_bytes([a, b]).into(), rest),
            [0xce, a, b, c, d, ref rest @ ..] => (u32::from_be_bytes([a, b, c, d]).into(), rest),
            [0xcf, ref rest @ ..] => {
                rest.split_first_chunk().map(|(n, rest)| (u64::from_be_bytes(*n), rest))?
            }
            _ => return None,
        };
        Some(value)
    }

    /// Reads the head of a map of up to 15 entries, if one comes next.
    #[inline]
    pub fn short_map(&mut self) -> Option<usize> {
        let (marker @ 0x80..=0x8f, rest) = self.rest.split_first()? else {
            return None;
        };
        self.rest = rest;
        Some(usize::from(marker & 15))
    }

    pub fn token(&mut self) -> Result<Token<'a>, Error> {
        self.try_token().ok_or_else(|| Error::new("the data is cut short or damaged"))
    }

    #[inline(always)]
    fn try_token(&mut self) -> Option<Token<'a>> {
        let &[marker] = self.array()?;
        Some(match marker {
            0x00..=0x7f => Token::Unsigned(marker.into()),
            0x80..=0x8f => Token::Map(usize::from(marker & 15)),
            0x90..=0x9f => Token::Array(usize::from(marker & 15)),
            0xa0..=0xbf => Token::Str(self.take(usize::from(marker & 31))?),
            NIL => Token::Nil,
            EXACT => match *self.array()? {
                [extra::SOME] => Token::Some,
                [extra::UNIT_STRUCT] => Token::UnitStruct,
                [extra::U128] => Token::U128(self.array()?),
                [extra::I128] => Token::I128(self.array()?),
                [extra::BYTE_LIST] => match *self.array()? {
                    [marker @ 0xc4..=0xc6] => Token::ByteList(self.sized(marker - 0xc4)?),
                    _ => return None,
                },
                _ => return None,
            },
            0xc2 | 0xc3 => Token::Bool(marker == 0xc3),
            0xc4..=0xc6 => Token::Bytes(self.sized(marker - 0xc4)?),
            0xc7..=0xc9 => {
                let len = self.length(marker - 0xc7)?;
                Token::Extension(i8::from_be_bytes(*self.array()?), self.take(len)?)
            }
            0xca => Token::F32(f32::from_be_bytes(*self.array()?)),
            0xcb => Token::F64(f64::from_be_bytes(*self.array()?)),
            0xcc..=0xce => Token::Unsigned(self.length(marker - 0xcc)? as u64),
            0xcf => Token::Unsigned(u64::from_be_bytes(*self.array()?)),
            0xd0 => Token::Signed(i8::from_be_bytes(*self.array()?).into()),
            0xd1 => Token::Signed(i16::from_be_bytes(*self.array()?).into()),
            0xd2 => Token::Signed(i32::from_be_bytes(*self.array()?).into()),
            0xd3 => Token::Signed(i64::from_be_bytes(*self.array()?)),
            0xd4..=0xd8 => Token::Extension(
                i8::from_be_bytes(*self.array()?),
                self.take(1 << (marker - 0xd4))?,
            ),
            0xd9..=0xdb => Token::Str(self.sized(marker - 0xd9)?),
            0xdc | 0xdd => Token::Array(self.length(marker - 0xdb)?),
            0xde | 0xdf => Token::Map(self.length(marker - 0xdd)?),
            0xe0..=0xff => Token::Signed(marker.cast_signed().into()),
        })
    }

    /// Moves past one value of any depth, and returns its bytes.
    pub fn skip(&mut self) -> Result<&'a [u8], Error> {
        let (start, mut left) = (self.rest, 1_u64);
        while left > 0 {
            left = (left - 1).saturating_add(self.token()?.parts());
        }
        Ok(&start[..start.len() - self.rest.len()])
    }

    #[inline]
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..len)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Option<&'a [u8; N]> {
        self.take(N)?.try_into().ok()
    }

    /// A number of 1, 2 or 4 bytes, for a `width` of 0, 1 or 2.
    #[inline]
    fn length(&mut self, width: u8) -> Option<usize> {
        Some(match width {
            0 => u8::from_be_bytes(*self.array()?).into(),
            1 => u16::from_be_bytes(*self.array()?).into(),
            _ => u32::from_be_bytes(*self.array()?) as usize,
        })
    }

    #[inline]
    fn sized(&mut self, width: u8) -> Option<&'a [u8]> {
        let len = self.length(width)?;
        self.take(len)
    }
}

/// The markers of a kind of value that begins with its length.
pub struct Family {
    /// The marker that has the length in its low bits, and the first length that is too large for
    /// that marker.
    short: (u8, usize),
    /// The marker for a length of one byte.
    byte: Option<u8>,
    /// The marker for a length of two bytes. The marker after it is for a length of four bytes.
    wide: u8,
}

pub const STR: Family = Family { short: (0xa0, 32), byte: Some(0xd9), wide: 0xda };
pub const BYTES: Family = Family { short: (0, 0), byte: Some(0xc4), wide: 0xc5 };
pub const EXTENSION: Family = Family { short: (0, 0), byte: Some(0xc7), wide: 0xc8 };
pub const ARRAY: Family = Family { short: (0x90, 16), byte: None, wide: 0xdc };
pub const MAP: Family = Family { short: (0x80, 16), byte: None, wide: 0xde };

impl Family {
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>, len: usize) -> Result<(), Error> {
        if len < self.short.1 {
            out.push(self.short.0 | len as u8);
            return Ok(());
        }
        self.write_long(out, len)
    }

    fn write_long(&self, out: &mut Vec<u8>, len: usize) -> Result<(), Error> {
        if let (Some(marker), Ok(len)) = (self.byte, u8::try_from(len)) {
            write(out, marker, [len]);
        } else if let Ok(len) = u16::try_from(len) {
            write(out, self.wide, len.to_be_bytes());
        } else if let Ok(len) = u32::try_from(len) {
            write(out, self.wide + 1, len.to_be_bytes());
        } else {
            let most = u32::MAX;
            return Err(Error::new(format_args!("a length of {len} is over the limit of {most}")));
        }
        Ok(())
    }
}

#[inline]
pub fn write<const N: usize>(out: &mut Vec<u8>, marker: u8, bytes: [u8; N]) {
    let mut token = [marker; 9];
    token[1..=N].copy_from_slice(&bytes);
    out.extend_from_slice(&token[..=N]);
}

#[inline]
pub fn write_unsigned(out: &mut Vec<u8>, value: u64) {
    match value {
        ..0x80 => out.push(value as u8),
        0x80..0x100 => write(out, 0xcc, [value as u8]),
        0x100..0x1_0000 => write(out, 0xcd, (value as u16).to_be_bytes()),
        0x1_0000..0x1_0000_0000 => write(out, 0xce, (value as u32).to_be_bytes()),
        _ => write(out, 0xcf, value.to_be_bytes()),
    }
}

#[inline]
pub fn write_signed(out: &mut Vec<u8>, value: i64) {
    if (-32..0).contains(&value) {
        out.push(value as u8);
    } else if let Ok(value) = i8::try_from(value) {
        write(out, 0xd0, value.to_be_bytes());
    } else if let Ok(value) = i16::try_from(value) {
        write(out, 0xd1, value.to_be_bytes());
    } else if let Ok(value) = i32::try_from(value) {
        write(out, 0xd2, value.to_be_bytes());
    } else {
        write(out, 0xd3, value.to_be_bytes());
    }
}
