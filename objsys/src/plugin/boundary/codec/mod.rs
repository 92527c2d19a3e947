//! Encodes serde values: states, configurations, store entries and `Serde` values.
//!
//! The rule is that what arrives equals what was sent, or there is an error with the path to the
//! value. Plain MessagePack, which is all that older builds and C read, cannot keep that rule. So
//! there is a second format, the *exact* one, which adds a few tokens to it. One serializer writes
//! both, and one deserializer reads both, since a message's first byte tells them apart.
//!
//! No crate would do. Formats that are not self-describing cannot serve `flatten` or let a struct
//! gain a field. The binary ones that are, write `Some(None)` as `None` or a `Vec<u8>` byte by byte,
//! and none of them would also read and write the released bytes.

mod access;
mod address;
mod buffered;
mod byte;
mod compare;
mod config;
mod decode;
mod depth;
mod encode;
mod error;
pub mod key;
mod path;
#[cfg(test)]
mod tests;
pub mod twin;
mod unread;
mod wire;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use buffered::*;
pub use config::*;
pub use error::Error;
pub use unread::Unread;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// MessagePack as `rmp-serde` writes it, with fields by name.
    Plain,
    Exact,
}

impl Format {
    pub fn of(message: &[u8]) -> Self {
        if message.first() == Some(&wire::EXACT) { Self::Exact } else { Self::Plain }
    }
}

pub fn encode_exact(value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>, Error> {
    let mut message = Vec::with_capacity(128);
    encode_into(value, &mut message).map(|()| message)
}

/// Appends a message in the exact format to `out`. An error leaves `out` as it was.
#[inline]
pub fn encode_into(value: &(impl Serialize + ?Sized), out: &mut Vec<u8>) -> Result<(), Error> {
    encode::write(value, Format::Exact, out).map(drop)
}

/// Encodes a value for a reader of plain MessagePack, or fails if it would lose a part unnoticed.
pub fn encode_plain<T: Serialize + DeserializeOwned>(value: &T) -> Result<Vec<u8>, Error> {
    let mut message = Vec::with_capacity(128);
    if encode::write(value, Format::Plain, &mut message)? {
        check_plain::<T>(&message)?;
    }
    Ok(message)
}

/// Decodes a message in either format. Fields that `T` does not know are skipped.
#[inline]
pub fn decode<T: DeserializeOwned>(message: &[u8]) -> Result<T, Error> {
    decode::Decoder::new(message).read(message)
}

/// Whether a message has a map anywhere in it.
#[allow(dead_code, reason = "only a host compares two states")]
pub fn has_fields(message: &[u8]) -> bool {
    let mut reader = wire::Reader::new(message);
    std::iter::from_fn(|| reader.token().ok()).any(|token| matches!(token, wire::Token::Map(1..)))
}
