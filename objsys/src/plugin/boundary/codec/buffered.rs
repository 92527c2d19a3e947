//! Decodes values that serde may put in its own buffer, as it does for `flatten`, `tag` and
//! `untagged`.
//!
//! A decoder cannot see what happens to a buffered part. serde may drop its fields, or read a
//! flattened `Option` as `None`, without an error. So these functions encode the decoded value
//! again, and compare the result, called the *echo*, with the original message. A value with no
//! buffered part needs no echo, and costs nothing extra.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::address::Addresses;
use super::compare::{Difference, Field, ascending, compare};
use super::decode::{Decoder, Notes};
use super::error::{Error, notice_refusals};
use super::unread::Unread;
use super::wire::Reader;
use super::{Format, encode};

/// Telling an alias from a dropped field takes one more decoding of the message for each field
/// name. This is the most names for which that is done.
const MAX_PROBES: usize = 8;
/// A MessagePack extension, which no ordinary type can read.
const UNREADABLE: [u8; 3] = [0xd4, 0, 0];

/// Decodes a message as a type that may not implement `Serialize`, and finds the fields that the
/// type skipped.
pub fn decode_noting_skipped<T: DeserializeOwned>(message: &[u8]) -> Result<(T, Unread), Error> {
    let ((mut result, mut notes), mut refusals) = notice_refusals(|| read(message, None));
    if refusals.compact_address && !notes.compact_addresses.is_empty() {
        // There is no echo to check the result against, so only values that are tagged `V4` or `V6`
        // are treated as addresses.
        drop(result);
        ((result, notes), refusals) = notice_refusals(|| read(message, Some(Addresses::Named)));
    }
    match notes.compact_addresses.first() {
        Some(&offset) if refusals.compact_address => Err(unreadable_address(message, offset)),
        _ => Ok((result?, Unread { fields: notes.skipped, unsearched: notes.buffered })),
    }
}

/// Decodes a message, and finds the fields that `T` did not read.
#[inline]
pub fn decode_noting_unread<T: Serialize + DeserializeOwned>(
    message: &[u8],
) -> Result<(T, Unread), Error> {
    let mut decoder = Decoder::new(message);
    let result = decoder.read(message);
    if decoder.notes.buffered.is_empty() {
        return Ok((result?, Unread::at(decoder.notes.skipped)));
    }
    Reading::best(message, result, decoder.notes).map(|reading| reading.with_unread(message))
}

/// Decodes a message, for a caller that does not need to know which fields were unread.
#[inline]
pub fn decode_whole<T: Serialize + DeserializeOwned>(message: &[u8]) -> Result<T, Error> {
    let mut decoder = Decoder::new(message);
    let result = decoder.read(message);
    if decoder.notes.compact_addresses.is_empty() {
        return result;
    }
    Reading::best(message, result, decoder.notes).map(|reading| reading.value)
}

/// Fails if an older build with the same `T` would silently lose a part of this plain MessagePack
/// message.
pub fn check_plain<T: Serialize + DeserializeOwned>(message: &[u8]) -> Result<(), Error> {
    let (result, notes) = read::<T>(message, None);
    let value = result.ok().filter(|_| !notes.buffered.is_empty());
    let difference = value.and_then(|value| echo(message, &value, &notes).ok());
    let Some(&offset) = difference.as_ref().and_then(|it| it.dropped.first()) else {
        return Ok(());
    };
    let error = Error::new(
        "the field would be lost in plain MessagePack, which is all that the other side reads",
    );
    Err(error.at(offset).locate(message))
}

/// One way to read a message, and how its echo differs from the message.
struct Reading<T> {
    value: T,
    spell_out: Option<Addresses>,
    notes: Notes,
    difference: Difference,
}

impl<T: Serialize + DeserializeOwned> Reading<T> {
    /// Chooses the best reading of a message. `first` is the result of reading the message as it
    /// is. If compact addresses may have caused fields to be dropped, this reads the message again
    /// with the addresses as text, and chooses the reading that drops the fewest fields.
    #[inline(never)]
    fn best(message: &[u8], first: Result<T, Error>, mut notes: Notes) -> Result<Self, Error> {
        let addresses = std::mem::take(&mut notes.compact_addresses);
        let mut best = first.map(|value| {
            let difference = echo(message, &value, &notes).unwrap_or_default();
            Self { value, spell_out: None, notes, difference }
        });
        if addresses.is_empty() {
            return best;
        }
        for spell_out in [Some(Addresses::Named), Some(Addresses::All)] {
            let to_beat = best.as_ref().map_or(usize::MAX, |it| it.difference.dropped.len());
            if to_beat > 0
                && let (Ok(value), notes) = read(message, spell_out)
                && let Ok(difference) = echo(message, &value, &notes)
                && !difference.became_text
                && difference.dropped.len() < to_beat
            {
                best = Ok(Self { value, spell_out, notes, difference });
            }
        }
        let best = best?;
        match best.lost_address(message, &addresses) {
            Some(offset) => Err(unreadable_address(message, offset)),
            None => Ok(best),
        }
    }

    /// Returns the first of `addresses` that lies in a dropped field, if an address is what caused
    /// the field to be dropped.
    fn lost_address(&self, message: &[u8], addresses: &[usize]) -> Option<usize> {
        let lost = self.difference.dropped.iter().find_map(|&start| {
            let end = start + Reader::at(message, start).skip().ok()?.len();
            let next = addresses.get(addresses.partition_point(|&offset| offset < start));
            next.copied().filter(|&offset| offset < end)
        })?;
        let (_, refusals) = notice_refusals(|| read::<T>(message, self.spell_out));
        let wrongly_spelled = self.spell_out.is_some() && refusals.address_as_text;
        (refusals.compact_address || wrongly_spelled).then_some(lost)
    }

    #[inline(never)]
    fn with_unread(self, message: &[u8]) -> (T, Unread) {
        let Difference { dropped, doubtful, .. } = &self.difference;
        let name = |field: &Field| &message[field.name.clone()];
        let mut verdicts: Vec<(&[u8], bool)> = Vec::new();
        let (mut aliased, mut ignored) = (Vec::new(), Vec::new());
        for field in doubtful {
            let is_read = match verdicts.iter().find(|it| it.0 == name(field)) {
                Some(&(_, is_read)) => is_read,
                None if verdicts.len() == MAX_PROBES => continue,
                None => {
                    let is_read = self.reads(message, field);
                    verdicts.push((name(field), is_read));
                    is_read
                }
            };
            if is_read { &mut aliased } else { &mut ignored }.push(field.value.start);
        }
        let dropped = dropped.iter().filter(|offset| aliased.binary_search(offset).is_err());
        let unread = ascending(dropped.chain(&ignored).chain(&self.notes.skipped).copied());
        (self.value, Unread::at(unread))
    }

    /// Whether `T` reads this field, although the echo has no field of that name. To find out, this
    /// replaces the field's value with an unreadable one and decodes again. If `T` reads the field,
    /// that decoding fails, or its echo has different fields.
    fn reads(&self, message: &[u8], field: &Field) -> bool {
        let (before, after) = (&message[..field.value.start], &message[field.value.end..]);
        let (result, _) = read::<T>(&[before, &UNREADABLE, after].concat(), self.spell_out);
        let Ok(spoiled) = result.and_then(|value| echo(message, &value, &self.notes)) else {
            return true;
        };
        spoiled.missing().len() > self.difference.missing().len()
            || spoiled.doubtful.iter().all(|it| it.value != field.value)
    }
}

fn read<T: DeserializeOwned>(
    message: &[u8],
    spell_out: Option<Addresses>,
) -> (Result<T, Error>, Notes) {
    let mut decoder = Decoder::new(message);
    decoder.spell_out = spell_out;
    (decoder.read(message), decoder.notes)
}

/// Encodes a value that was read from `message`, and compares the parts that serde buffered.
fn echo(message: &[u8], value: &impl Serialize, notes: &Notes) -> Result<Difference, Error> {
    let mut echo = Vec::with_capacity(message.len());
    encode::write(value, Format::of(message), &mut echo)?;
    compare(message, &echo, &notes.buffered)
}

#[cold]
fn unreadable_address(message: &[u8], offset: usize) -> Error {
    let error = Error::new(
        "this or a nearby value is an address that plain MessagePack has as a list of numbers, \
         which serde cannot read under `flatten`, `tag` or `untagged`; read an `Ipv4Addr` there \
         as a `[u8; 4]`, and an `Ipv6Addr` as a `[u8; 16]`",
    );
    error.at(offset).locate(message)
}
