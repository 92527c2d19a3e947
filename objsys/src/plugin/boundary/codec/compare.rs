//! Finds the fields that a reader dropped, by comparing what it was sent with what it writes back.
//!
//! This is the only way to see into serde's buffer, or into a plugin that reports nothing itself.

use std::collections::HashMap;
use std::ops::Range;

use super::depth::Depth;
use super::error::Error;
use super::wire::{Reader, Token};

/// Up to this many entries, a search is faster than an index.
const SEARCHED_ENTRIES: usize = 16;

#[derive(Default)]
pub struct Difference {
    /// The offsets in the sent message of the fields that did not come back, in ascending order.
    pub dropped: Vec<usize>,
    /// Whether an array or a map came back as text.
    pub became_text: bool,
}

/// Compares the parts of `sent` that lie `within` these ascending ranges.
pub fn compare(sent: &[u8], echo: &[u8], within: &[Range<usize>]) -> Result<Difference, Error> {
    let mut comparison = Comparison { within, depth: Depth::new(), found: Difference::default() };
    comparison.values(Value::of(sent)?, Value::of(echo)?)?;
    comparison.found.dropped.sort_unstable();
    Ok(comparison.found)
}

/// One whole value in a message.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    start: Reader<'a>,
    pub bytes: &'a [u8],
}

/// A map's key and its value.
pub type Entry<'a> = (Value<'a>, Value<'a>);

impl<'a> Value<'a> {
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

    /// What identifies it as a key. Writers differ in the widths that they choose.
    pub fn key(&self) -> Key<'a> {
        match self.head() {
            Ok(Token::Str(text)) => Key::Text(text),
            Ok(Token::Unsigned(number)) => Key::Number(number.into()),
            Ok(Token::Signed(number)) => Key::Number(number.into()),
            _ => Key::Other(self.bytes),
        }
    }

    /// Whether `skip_serializing_if` would usually leave it out.
    fn is_empty(&self) -> bool {
        matches!(self.head(), Ok(Token::Nil | Token::Array(0) | Token::Map(0) | Token::Str([])))
    }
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
    fn overlap(&self, value: &Value<'_>) -> Option<&Range<usize>> {
        let Range { start, end } = value.range();
        let next = self.within.get(self.within.partition_point(|range| range.end <= start));
        next.filter(|range| range.start < end)
    }

    fn values(&mut self, sent: Value<'_>, echo: Value<'_>) -> Result<(), Error> {
        if self.overlap(&sent).is_none() || sent.bytes == echo.bytes {
            return Ok(());
        }
        self.depth.enter()?;
        match (sent.head()?, echo.head()?) {
            (Token::Map(_), Token::Map(_)) => self.maps(&sent.entries()?, &echo.entries()?)?,
            (Token::Array(_), Token::Array(_)) => self.arrays(sent.parts()?, echo.parts()?)?,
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
        for (key, value) in sent {
            let key = key.key();
            let found = match &index {
                Some(index) => index.get(&key).copied(),
                None => echo.iter().position(|entry| entry.0.key() == key),
            };
            if let Some(at) = found {
                matched[at] = true;
                self.values(*value, echo[at].1)?;
            } else if self.overlap(value).is_some_and(|it| it.start <= value.range().start) {
                missing.push(value);
            }
        }
        if missing.is_empty() {
            return Ok(());
        }
        // A value that came back under a new name was read through an alias.
        let renamed = echo.iter().zip(matched).filter(|(_, matched)| !matched);
        let mut renamed = Bag::of(renamed.map(|(entry, _)| entry.1.bytes));
        let dropped = missing.iter().filter(|it| !it.is_empty() && !renamed.take(it.bytes));
        self.found.dropped.extend(dropped.map(|value| value.range().start));
        Ok(())
    }

    /// A set comes back in another order, so equal elements are set aside before the rest are paired.
    fn arrays(&mut self, mut sent: Vec<Value<'_>>, mut echo: Vec<Value<'_>>) -> Result<(), Error> {
        let mut in_sent = Bag::of(sent.iter().map(|value| value.bytes));
        let mut in_echo = Bag::of(echo.iter().map(|value| value.bytes));
        sent.retain(|value| !in_echo.take(value.bytes));
        echo.retain(|value| !in_sent.take(value.bytes));
        sent.into_iter().zip(echo).try_for_each(|(sent, echo)| self.values(sent, echo))
    }
}

/// Encoded values, each with a count.
struct Bag<'a>(HashMap<&'a [u8], usize>);

impl<'a> Bag<'a> {
    fn of(values: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut counts = HashMap::new();
        values.for_each(|value| *counts.entry(value).or_default() += 1);
        Self(counts)
    }

    fn take(&mut self, value: &[u8]) -> bool {
        self.0.get_mut(value).filter(|count| **count > 0).map(|count| *count -= 1).is_some()
    }
}
