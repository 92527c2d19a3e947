//! Finds the fields that a reader dropped, by comparing the message that it was sent with its
//! *echo*: the message that it writes when it encodes the value again.
//!
//! This is the only way to learn what serde's buffer dropped, or what a plugin dropped if the
//! plugin does not report that itself.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use super::Depth;
use super::error::Error;
use super::wire::{Reader, Token};

/// Up to this many entries, a search is faster than an index.
const SEARCHED_ENTRIES: usize = 16;

#[derive(Default)]
pub struct Difference {
    /// The offsets, in the sent message, of the fields that are missing from the echo, in ascending
    /// order. A field whose value is in the echo under a new name does not count as missing.
    pub dropped: Vec<usize>,
    /// The fields that are missing from the echo although their struct gained other fields, in the
    /// order of the message. Such a field may have been read through an alias, but the two messages
    /// alone cannot show that.
    pub doubtful: Vec<Field>,
    /// Whether an array or a map came back as text.
    pub became_text: bool,
}

impl Difference {
    /// The offsets of all the fields that did not come back under their own names.
    pub fn missing(&self) -> Vec<usize> {
        let doubtful = self.doubtful.iter().map(|field| field.value.start);
        ascending(self.dropped.iter().copied().chain(doubtful))
    }
}

/// Where a field lies in the sent message.
pub struct Field {
    pub name: Range<usize>,
    pub value: Range<usize>,
}

/// Sorts offsets, and removes duplicates.
pub fn ascending(offsets: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut offsets = Vec::from_iter(offsets);
    offsets.sort_unstable();
    offsets.dedup();
    offsets
}

/// Compares the parts of `sent` that lie `within` these ascending ranges.
pub fn compare(sent: &[u8], echo: &[u8], within: &[Range<usize>]) -> Result<Difference, Error> {
    let mut comparison = Comparison { within, depth: Depth::new(), found: Difference::default() };
    comparison.values(Encoded::of(sent)?, Encoded::of(echo)?)?;
    comparison.found.dropped.sort_unstable();
    comparison.found.doubtful.sort_unstable_by_key(|field| field.value.start);
    Ok(comparison.found)
}

/// One whole value in a message.
#[derive(Clone, Copy)]
pub struct Encoded<'a> {
    start: Reader<'a>,
    pub bytes: &'a [u8],
}

/// A map's key and its value.
pub type Entry<'a> = (Encoded<'a>, Encoded<'a>);

impl<'a> Encoded<'a> {
    pub fn of(message: &'a [u8]) -> Result<Self, Error> {
        Self::read(&mut Reader::new(message))
    }

    fn read(reader: &mut Reader<'a>) -> Result<Self, Error> {
        Ok(Self { start: *reader, bytes: reader.skip()? })
    }

    pub fn range(&self) -> Range<usize> {
        self.start.offset()..self.start.offset() + self.bytes.len()
    }

    pub fn head(&self) -> Result<Token<'a>, Error> {
        { self.start }.token()
    }

    pub fn parts(&self) -> Result<Vec<Self>, Error> {
        let mut reader = self.start;
        (0..reader.token()?.parts()).map(|_| Self::read(&mut reader)).collect()
    }

    pub fn entries(&self) -> Result<Vec<Entry<'a>>, Error> {
        let mut reader = self.start;
        let len = reader.token()?.parts() / 2;
        (0..len).map(|_| Ok((Self::read(&mut reader)?, Self::read(&mut reader)?))).collect()
    }

    /// The value's identity as a map key. Writers choose different widths for the same number or
    /// length, so the bytes cannot be compared directly.
    pub fn key(&self) -> Key<'a> {
        match self.head() {
            Ok(Token::Str(text)) => Key::Text(text),
            Ok(Token::Unsigned(number)) => Key::Number(number.into()),
            Ok(Token::Signed(number)) => Key::Number(number.into()),
            _ => Key::Other(self.bytes),
        }
    }

    /// A hash that ignores the order within maps and arrays, since equal hash maps and hash sets
    /// are written in different orders.
    fn fingerprint(&self) -> Result<u64, Error> {
        Self::next_fingerprint(&mut { self.start }, &Depth::new())
    }

    fn next_fingerprint(reader: &mut Reader<'a>, depth: &Depth) -> Result<u64, Error> {
        let start = *reader;
        let head = reader.token()?;
        if head.parts() == 0 {
            let bytes = &start.rest()[..reader.offset() - start.offset()];
            return Ok(hash(Self { start, bytes }.key()));
        }
        depth.enter()?;
        let is_map = matches!(head, Token::Map(_));
        let mut sum = 0_u64;
        for _ in 0..if is_map { head.parts() / 2 } else { head.parts() } {
            let key = if is_map { Self::next_fingerprint(reader, depth)? } else { 0 };
            sum = sum.wrapping_add(hash((key, Self::next_fingerprint(reader, depth)?)));
        }
        depth.leave();
        Ok(sum)
    }

    /// Whether `skip_serializing_if` would usually leave it out.
    fn is_empty(&self) -> bool {
        matches!(self.head(), Ok(Token::Nil | Token::Array(0) | Token::Map(0) | Token::Str([])))
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Key<'a> {
    Text(&'a [u8]),
    Number(i128),
    Other(&'a [u8]),
}

struct Comparison<'a> {
    within: &'a [Range<usize>],
    depth: Depth,
    found: Difference,
}

impl Comparison<'_> {
    /// The first of the ranges that overlaps `value`.
    fn overlap(&self, value: &Encoded<'_>) -> Option<&Range<usize>> {
        let Range { start, end } = value.range();
        let next = self.within.get(self.within.partition_point(|range| range.end <= start));
        next.filter(|range| range.start < end)
    }

    fn values(&mut self, sent: Encoded<'_>, echo: Encoded<'_>) -> Result<(), Error> {
        if self.overlap(&sent).is_none() || sent.bytes == echo.bytes {
            return Ok(());
        }
        self.depth.enter()?;
        match (sent.head()?, echo.head()?) {
            (Token::Map(_), Token::Map(_)) => self.maps(&sent.entries()?, &echo.entries()?)?,
            (Token::Array(_), Token::Array(_)) => self.arrays(&sent.parts()?, &echo.parts()?)?,
            (Token::Map(_) | Token::Array(_), Token::Str(_)) => self.found.became_text = true,
            _ => {}
        }
        self.depth.leave();
        Ok(())
    }

    fn maps(&mut self, sent: &[Entry<'_>], echo: &[Entry<'_>]) -> Result<(), Error> {
        let index: Option<HashMap<_, _>> = (echo.len() > SEARCHED_ENTRIES)
            .then(|| echo.iter().enumerate().map(|(at, entry)| (entry.0.key(), at)).collect());
        let (mut matched, mut missing) = (vec![false; echo.len()], Vec::new());
        for (name, value) in sent {
            let key = name.key();
            let found = match &index {
                Some(index) => index.get(&key).copied(),
                None => echo.iter().position(|entry| entry.0.key() == key),
            };
            if let Some(at) = found {
                matched[at] = true;
                self.values(*value, echo[at].1)?;
            } else if !value.is_empty()
                && self.overlap(value).is_some_and(|it| it.start <= value.range().start)
            {
                missing.push((name, value));
            }
        }
        if missing.is_empty() {
            return Ok(());
        }
        let gained = echo.iter().zip(matched).filter(|(_, matched)| !matched);
        let gained: Vec<_> = gained.map(|(it, _)| it.1.fingerprint()).collect::<Result<_, _>>()?;
        let mut renamed = Bag::of(gained.iter().copied());
        for (name, value) in missing {
            if !gained.is_empty() {
                self.found.doubtful.push(Field { name: name.range(), value: value.range() });
                if renamed.take(value.fingerprint()?) {
                    continue;
                }
            }
            self.found.dropped.push(value.range().start);
        }
        Ok(())
    }

    /// Compares two arrays. It sets aside the elements that are unchanged in the echo, and compares
    /// the remaining ones in order.
    ///
    /// It first looks for unchanged elements at the same index, as in a list. It then looks for
    /// them at any index, because a set's echo may be in another order.
    fn arrays(&mut self, sent: &[Encoded<'_>], echo: &[Encoded<'_>]) -> Result<(), Error> {
        let (mut sent_left, mut echo_left) = (Vec::new(), Vec::new());
        for index in 0..sent.len().max(echo.len()) {
            let (sent, echo) = (sent.get(index), echo.get(index));
            if sent.map(|it| it.bytes) == echo.map(|it| it.bytes) {
                continue;
            }
            let sent_print = sent.map(Encoded::fingerprint).transpose()?;
            let echo_print = echo.map(Encoded::fingerprint).transpose()?;
            if sent_print != echo_print {
                sent_left.extend(sent.zip(sent_print));
                echo_left.extend(echo.zip(echo_print));
            }
        }
        let mut in_sent = Bag::of(sent_left.iter().map(|it| it.1));
        let mut in_echo = Bag::of(echo_left.iter().map(|it| it.1));
        sent_left.retain(|it| !in_echo.take(it.1));
        echo_left.retain(|it| !in_sent.take(it.1));
        sent_left.iter().zip(echo_left).try_for_each(|(sent, echo)| self.values(*sent.0, *echo.0))
    }
}

/// Fingerprints, each with a count.
struct Bag(HashMap<u64, usize>);

impl Bag {
    fn of(fingerprints: impl Iterator<Item = u64>) -> Self {
        let mut counts = HashMap::new();
        fingerprints.for_each(|it| *counts.entry(it).or_default() += 1);
        Self(counts)
    }

    fn take(&mut self, fingerprint: u64) -> bool {
        self.0.get_mut(&fingerprint).filter(|count| **count > 0).map(|count| *count -= 1).is_some()
    }
}
