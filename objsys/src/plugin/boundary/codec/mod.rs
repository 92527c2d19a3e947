//! Encodes serde values: states, configurations, store entries and `Serde` values.
//!
//! The rule is that the decoded value equals the encoded one, or else there is an error with the
//! path to the part that failed. Older builds and C plugins read only plain MessagePack, which
//! cannot keep that rule. So there is a second format, called *exact*, which adds a few tokens to
//! MessagePack. One serializer writes both formats and one deserializer reads both. A message's
//! first byte tells which format it is in.
//!
//! No existing crate does this job. A format that is not self-describing cannot support `flatten`,
//! or let a struct gain a field. The self-describing binary formats write `Some(None)` as `None`,
//! or write a `Vec<u8>` one byte at a time. And none of them could also read and write the format
//! of released plugins.

mod access;
mod address;
mod buffered;
mod byte;
mod compare;
mod config;
mod decode;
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

/// Each struct, variant, collection, `Some` and newtype is one level. The levels may take half of
/// the stack that Rust gives a new thread.
///
/// The stack is not measured in the first 16 levels. That spares ordinary values the cost, and
/// avoids a false alarm under a sanitizer that keeps local variables on the heap.
type Depth = super::depth::Depth<1024, 16>;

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

/// Encodes a value as plain MessagePack. Fails if a reader would silently lose a part of the value.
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
