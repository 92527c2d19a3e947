//! The fields of a message that its reader did not read.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::address::Addresses;
use super::compare::{Difference, Value, compare};
use super::decode::{Decoder, Notes};
use super::depth::Depth;
use super::error::Error;
use super::wire::{EXACT, MAP, Reader, Token};
use super::{Format, encode, path};

/// Where the unread fields are in the message that they were found in.
#[derive(Debug, Default)]
pub struct Unread(Vec<usize>);

impl Unread {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Their paths, such as `peers[*].port`. Each is given once, and there are at most 100.
    pub fn paths(&self, message: &[u8]) -> Vec<String> {
        path::patterns(message, &self.0)
    }

    /// Those that another decoding of the same `message` did not read either.
    pub fn also_unread_in(&self, other: &Self, message: &[u8]) -> Self {
        let mut both = self.inside(other, message);
        both.extend(other.inside(self, message));
        both.sort_unstable();
        both.dedup();
        Self(both)
    }

    /// The fields of `self` that are fields of `other`, or lie in one.
    fn inside(&self, other: &Self, message: &[u8]) -> Vec<usize> {
        let within = |&start: &usize| {
            let end = start + Reader::at(message, start).skip().map_or(0, <[u8]>::len);
            let from = |offset| self.0.partition_point(|&it| it < offset);
            &self.0[from(start)..from(end)]
        };
        other.0.iter().flat_map(within).copied().collect()
    }

    /// Returns `new` with these fields of `old` put back into it.
    ///
    /// A field is left out if what held it is gone from `new`. One inside a sequence is an error,
    /// since nothing tells which of the new elements is the old one.
    pub fn keep(&self, old: &[u8], new: &[u8]) -> Result<Vec<u8>, Error> {
        let mut out = Vec::with_capacity(old.len() + new.len());
        out.extend(new.first().filter(|&&first| first == EXACT));
        self.merge(Value::of(old)?, Value::of(new)?, &mut out, &mut Depth::new())
            .map_err(|error| error.locate(old))?;
        Ok(out)
    }

    fn first_in(&self, value: &Value<'_>) -> Option<usize> {
        let range = value.range();
        let first = self.0.get(self.0.partition_point(|&offset| offset < range.start));
        first.copied().filter(|offset| range.contains(offset))
    }

    fn merge(
        &self,
        old: Value<'_>,
        new: Value<'_>,
        out: &mut Vec<u8>,
        depth: &mut Depth,
    ) -> Result<(), Error> {
        match (self.first_in(&old), old.head()?, new.head()?) {
            (Some(_), Token::Map(_), Token::Map(_)) => {}
            (Some(offset), Token::Array(_), Token::Array(1..)) => {
                let message = "this version does not know the field, and cannot keep it in a list";
                return Err(Error::new(message).at(offset));
            }
            _ => {
                out.extend_from_slice(new.bytes);
                return Ok(());
            }
        }
        depth.enter()?;
        let old = old.entries()?.into_iter().filter(|(_, value)| self.first_in(value).is_some());
        let mut old: std::collections::HashMap<_, _> = old.map(|it| (it.0.key(), it)).collect();
        let new = new.entries()?;
        let earlier: Vec<_> = new.iter().map(|(key, _)| old.remove(&key.key())).collect();
        let mut kept: Vec<_> = old.into_values().collect();
        kept.retain(|(_, value)| self.first_in(value) == Some(value.range().start));
        kept.sort_unstable_by_key(|(key, _)| key.range().start);

        MAP.write(out, new.len() + kept.len())?;
        for ((key, value), earlier) in new.into_iter().zip(earlier) {
            out.extend_from_slice(key.bytes);
            match earlier {
                Some((_, earlier)) => self.merge(earlier, value, out, depth)?,
                None => out.extend_from_slice(value.bytes),
            }
        }
        kept.iter().for_each(|(key, value)| out.extend(key.bytes.iter().chain(value.bytes)));
        depth.leave();
        Ok(())
    }

    /// The fields of `sent` that are missing from `echo`, which its reader wrote afterwards.
    #[allow(dead_code, reason = "only a host compares two states")]
    pub fn between(sent: &[u8], echo: &[u8]) -> Self {
        let found = compare(sent, echo, std::slice::from_ref(&(0..sent.len())));
        Self(found.unwrap_or_default().dropped)
    }
}

/// Decodes a message, and finds the fields that `T` skipped. It cannot see into serde's buffer.
pub fn decode_noting_skipped<T: DeserializeOwned>(message: &[u8]) -> Result<(T, Unread), Error> {
    let mut decoder = Decoder::new(message);
    let value = decoder.read(message)?;
    Ok((value, Unread(decoder.notes.skipped)))
}

/// Decodes a message, and finds the fields that `T` did not read.
///
/// If `T` had serde buffer a part, that takes encoding the value again.
#[inline]
pub fn decode_noting_unread<T: Serialize + DeserializeOwned>(
    message: &[u8],
) -> Result<(T, Unread), Error> {
    let mut decoder = Decoder::new(message);
    let result = decoder.read(message);
    if decoder.notes.buffered.is_empty() {
        return Ok((result?, Unread(decoder.notes.skipped)));
    }
    look_into_buffer(message, result, decoder.notes)
}

/// Decodes a message whose unread fields are of no interest.
#[inline]
pub fn decode_whole<T: Serialize + DeserializeOwned>(message: &[u8]) -> Result<T, Error> {
    let mut decoder = Decoder::new(message);
    let result = decoder.read(message);
    if decoder.notes.buffered_address.is_none() {
        return result;
    }
    look_into_buffer(message, result, decoder.notes).map(|(value, _)| value)
}

/// Finds what serde's buffer dropped. If compact addresses may be the cause, it tries again with
/// those as text, and takes that value if it writes them back as they came.
#[inline(never)]
fn look_into_buffer<T: Serialize + DeserializeOwned>(
    message: &[u8],
    result: Result<T, Error>,
    notes: Notes,
) -> Result<(T, Unread), Error> {
    let retries = if notes.buffered_address.is_some() {
        &[Addresses::Named, Addresses::All][..]
    } else {
        &[]
    };
    let mut best = result.map(|value| {
        let dropped = echo(message, &value, &notes).unwrap_or_default().dropped;
        (value, notes.skipped, dropped)
    });
    for &addresses in retries {
        let to_beat = best.as_ref().map_or(usize::MAX, |(_, _, dropped)| dropped.len());
        if to_beat == 0 {
            break;
        }
        let mut decoder = Decoder::new(message);
        decoder.spell_out = Some(addresses);
        if let Ok(value) = decoder.read(message)
            && let Ok(Difference { dropped, became_text: false }) =
                echo(message, &value, &decoder.notes)
            && dropped.len() < to_beat
        {
            best = Ok((value, decoder.notes.skipped, dropped));
        }
    }
    let (value, mut unread, dropped) = best?;
    unread.extend(dropped);
    unread.sort_unstable();
    unread.dedup();
    Ok((value, Unread(unread)))
}

/// Encodes a value that was read from `message`, and compares the parts that serde buffered.
fn echo(message: &[u8], value: &impl Serialize, notes: &Notes) -> Result<Difference, Error> {
    let mut echo = Vec::with_capacity(message.len());
    encode::write(value, Format::of(message), &mut echo)?;
    compare(message, &echo, &notes.buffered)
}

/// Fails if an older build with the same `T` would read this plain MessagePack without an error,
/// and yet lose a part of it.
pub fn check_plain<T: Serialize + DeserializeOwned>(message: &[u8]) -> Result<(), Error> {
    let mut decoder = Decoder::new(message);
    let value = decoder.read::<T>(message).ok().filter(|_| !decoder.notes.buffered.is_empty());
    let difference = value.and_then(|value| echo(message, &value, &decoder.notes).ok());
    let Some(&offset) = difference.as_ref().and_then(|it| it.dropped.first()) else {
        return Ok(());
    };
    let error = Error::new(
        "the field would be lost in plain MessagePack, which is all that the other side reads",
    );
    Err(error.at(offset).locate(message))
}
