//! Configurations, which a host encodes before it knows which classes will read them.
//!
//! The host therefore keeps both forms: a message in the exact format, followed by one in plain
//! MessagePack. If the value has no plain form, the second message is replaced by an `EXACT` byte
//! and the reason.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::decode::Decoder;
use super::error::{Error, notice_refusals};
use super::wire::{EXACT, NIL, Reader};
use super::{Format, decode, encode};

const EMPTY_MAP: u8 = 0x80;

/// Encodes a configuration in both forms. `()` and `None` are no configuration at all.
#[allow(dead_code, reason = "only a host gives a configuration")]
pub fn encode_config(config: &(impl Serialize + ?Sized)) -> Result<Vec<u8>, String> {
    let mut both = Vec::new();
    encode::write(config, Format::Exact, &mut both)?;
    if both == [EXACT, NIL] {
        return Ok(Vec::new());
    }
    if let Err(error) = encode::write(config, Format::Plain, &mut both) {
        both.push(EXACT);
        both.extend(error.to_string().bytes());
    }
    Ok(both)
}

/// The form of a configuration for a class that reads only plain MessagePack.
pub fn plain_config(config: &[u8]) -> Result<&[u8], String> {
    if Format::of(config) == Format::Plain {
        return Ok(config);
    }
    let mut reader = Reader::new(config);
    reader.skip()?;
    match reader.rest() {
        [EXACT, reason @ ..] => Err(String::from_utf8_lossy(reason).into_owned()),
        plain => Ok(plain),
    }
}

/// Decodes a configuration. A missing one reads as `()`, `None`, or a struct of defaults.
pub fn decode_config<T: DeserializeOwned>(config: &[u8]) -> Result<T, String> {
    if !config.is_empty() {
        return decode_either(config).map_err(|cause| format!("bad configuration: {cause}"));
    }
    decode(&[NIL])
        .or_else(|_| decode(&[EMPTY_MAP]))
        .map_err(|_| "the class needs a configuration, and none was given".to_owned())
}

/// The host and the class need not use the same type. For example, an address may arrive as text
/// from a file, or in its compact form. So this first decodes the message as its format suggests,
/// and then with `is_human_readable` reversed.
fn decode_either<T: DeserializeOwned>(config: &[u8]) -> Result<T, Error> {
    let mut first = Decoder::new(config);
    read_checked(&mut first, config).or_else(|error| {
        // Do not retry if serde buffered a 128-bit number. In plain MessagePack, the buffer would
        // drop that number without an error.
        let Some(plain) = plain_config(config).ok().filter(|_| !first.notes.buffered_wide_number)
        else {
            return Err(error);
        };
        let mut second = Decoder::new(plain);
        second.human_readable = !first.human_readable;
        read_checked(&mut second, plain).map_err(|_| error)
    })
}

/// Decodes, but fails if serde's buffer could not read an address, even where serde itself would
/// ignore that.
fn read_checked<T: DeserializeOwned>(decoder: &mut Decoder<'_>, config: &[u8]) -> Result<T, Error> {
    let (value, refusals) = notice_refusals(|| decoder.read(config));
    let first = decoder.notes.compact_addresses.first();
    let Some(&offset) = first.filter(|_| refusals.compact_address) else {
        return value;
    };
    let advice = "serde cannot read an address in its compact form here; give it as text";
    Err(Error::new(advice).at(offset).locate(config))
}
