//! The fields of a message that its reader did not read.

use std::ops::Range;

use super::compare::{Difference, Encoded, ascending, compare};
use super::error::Error;
use super::wire::{EXACT, MAP, Reader, Token};
use super::{Depth, path};

/// Where the unread fields are in the message that they were found in.
#[derive(Debug, Default)]
pub struct Unread {
    /// The offsets of their values, in ascending order.
    pub(super) fields: Vec<usize>,
    /// The parts that serde buffered, and that have not yet been searched for unread fields.
    pub(super) unsearched: Vec<Range<usize>>,
}

impl Unread {
    #[inline]
    pub(super) fn at(fields: Vec<usize>) -> Self {
        Self { fields, unsearched: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.fields.is_empty()
    }

    /// The paths of the fields, such as `peers[*].port`. Each is given once, and there are at most
    /// 100.
    pub fn paths(&self, message: &[u8]) -> Vec<String> {
        path::patterns(message, &self.fields)
    }

    /// The fields that neither this decoding nor `other`, a decoding of the same `message`, has
    /// read.
    pub fn also_unread_in(self, other: Self, message: &[u8]) -> Self {
        let both = self.inside(&other, message).into_iter().chain(other.inside(&self, message));
        let unsearched = match (self.unsearched, other.unsearched) {
            (parts, none) | (none, parts) if none.is_empty() => parts,
            _ => vec![whole(message)],
        };
        Self { fields: ascending(both), unsearched }
    }

    /// The fields of `self` that are fields of `other`, or lie in one.
    fn inside(&self, other: &Self, message: &[u8]) -> Vec<usize> {
        let within = |&start: &usize| {
            let end = start + Reader::at(message, start).skip().map_or(0, <[u8]>::len);
            let from = |offset| self.fields.partition_point(|&it| it < offset);
            &self.fields[from(start)..from(end)]
        };
        other.fields.iter().flat_map(within).copied().collect()
    }

    /// Returns `new` with these fields of `old` put back into it.
    ///
    /// A field is left out if the value that contained it is gone from `new`. A field inside a
    /// sequence is an error, because there is no way to tell which new element corresponds to the
    /// old one.
    pub fn keep(&self, old: &[u8], new: &[u8]) -> Result<Vec<u8>, Error> {
        let mut out = Vec::with_capacity(old.len() + new.len());
        out.extend(new.first().filter(|&&first| first == EXACT));
        self.merge(Encoded::of(old)?, Encoded::of(new)?, &mut out, &Depth::new())
            .map_err(|error| error.locate(old))?;
        Ok(out)
    }

    fn first_in(&self, value: &Encoded<'_>) -> Option<usize> {
        let range = value.range();
        let first = self.fields.get(self.fields.partition_point(|&offset| offset < range.start));
        first.copied().filter(|offset| range.contains(offset))
    }

    fn merge(
        &self,
        old: Encoded<'_>,
        new: Encoded<'_>,
        out: &mut Vec<u8>,
        depth: &Depth,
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

    /// The fields of `sent` that are missing from `echo`, which the reader of `sent` wrote
    /// afterwards. If a field's value appears in `echo` under a new name, the field is assumed to
    /// have been read through an alias.
    pub fn between(sent: &[u8], echo: &[u8]) -> Self {
        Self::at(difference(sent, echo, &[whole(sent)]).dropped)
    }

    /// The fields of `old` that `new` does not have under the same names.
    pub fn missing_from(old: &[u8], new: &[u8]) -> Self {
        Self::at(difference(old, new, &[whole(old)]).missing())
    }

    /// Adds the fields that serde buffered from `old`, and that `new` does not have under the same
    /// names. `new` is what the reader of `old` would write in its place.
    pub fn with_buffered(self, old: &[u8], new: &[u8]) -> Self {
        let missing = difference(old, new, &self.unsearched).missing();
        Self::at(ascending(self.fields.into_iter().chain(missing)))
    }
}

fn whole(message: &[u8]) -> Range<usize> {
    0..message.len()
}

/// If a message is too damaged to compare, no fields are reported.
fn difference(sent: &[u8], echo: &[u8], within: &[Range<usize>]) -> Difference {
    compare(sent, echo, within).unwrap_or_default()
}
