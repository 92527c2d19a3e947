//! The types through which the deserializer gives serde the parts of arrays, maps and variants.

use std::any::type_name;
use std::mem::{ManuallyDrop, transmute_copy};

use serde::de::value::{BorrowedBytesDeserializer, BorrowedStrDeserializer};
use serde::de::{self, DeserializeSeed, Deserializer, IntoDeserializer, Unexpected, Visitor};

use super::decode::Decoder;
use super::error::Error;

/// Reads one part of a value. If that fails, the error records the part's offset.
#[inline]
fn part<'de, R>(
    decoder: &mut Decoder<'de>,
    read: impl FnOnce(&mut Decoder<'de>) -> Result<R, Error>,
) -> Result<R, Error> {
    let offset = decoder.reader.offset();
    read(decoder).map_err(|error| error.at(offset))
}

/// Turns a visitor's success into an error if it left some of the `len` parts unread.
#[inline]
fn all_read<R>(result: Result<R, Error>, len: usize, left: usize) -> Result<R, Error> {
    #[cold]
    fn too_long(len: usize, read: usize) -> Error {
        Error::new(format_args!("there are {len} elements, and the type reads only {read}"))
    }
    if left > 0 && result.is_ok() { Err(too_long(len, len - left)) } else { result }
}

#[inline]
pub fn visit_array<'de, V: Visitor<'de>>(
    decoder: &mut Decoder<'de>,
    len: usize,
    visitor: V,
) -> Result<V::Value, Error> {
    decoder.depth.enter()?;
    let mut elements = Elements { decoder, left: len };
    let result = visitor.visit_seq(&mut elements);
    elements.decoder.depth.leave();
    all_read(result, len, elements.left)
}

struct Elements<'a, 'de> {
    decoder: &'a mut Decoder<'de>,
    left: usize,
}

impl<'de> de::SeqAccess<'de> for Elements<'_, 'de> {
    type Error = Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        part(self.decoder, |decoder| seed.deserialize(decoder)).map(Some)
    }

    /// The hint is capped at the number of bytes left, so that damaged data cannot make a visitor
    /// allocate a huge buffer.
    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.left.min(self.decoder.reader.rest().len()))
    }
}

/// Gives `bytes` to the visitor as a sequence of `u8`.
#[inline]
pub fn visit_bytes<'de, V: Visitor<'de>>(bytes: &[u8], visitor: V) -> Result<V::Value, Error> {
    if let Some(vec) = copy_at_once::<V>(bytes) {
        return Ok(vec);
    }
    let mut left = 0;
    let result = visitor.visit_seq(Bytes { rest: bytes.iter(), left: &mut left });
    all_read(result, bytes.len(), left)
}

/// If `V` is serde's own visitor for a `Vec<u8>`, returns the result that it would give, with a
/// single copy.
///
/// That visitor pushes one byte at a time, and reserves at most 1 MiB in advance. So it is slow,
/// and its `Vec` is copied as it grows. The visitor is recognised by its name. If serde renames it,
/// only this shortcut is lost, and a test fails.
#[inline]
fn copy_at_once<'de, V: Visitor<'de>>(bytes: &[u8]) -> Option<V::Value> {
    let name = type_name::<V>();
    let is_serdes = typeid::of::<V::Value>() == typeid::of::<Vec<u8>>()
        && name.starts_with("serde_core::de::")
        && name.ends_with("::VecVisitor<u8>");
    // SAFETY: the type ids are equal. `typeid` ignores lifetimes, but `Vec<u8>` has none.
    is_serdes.then(|| unsafe { transmute_copy(&ManuallyDrop::new(bytes.to_vec())) })
}

/// The visitor is given this by value, so that its loop can keep the position in a register.
struct Bytes<'a> {
    rest: std::slice::Iter<'a, u8>,
    left: &'a mut usize,
}

impl Drop for Bytes<'_> {
    #[inline]
    fn drop(&mut self) {
        *self.left = self.rest.len();
    }
}

impl<'de> de::SeqAccess<'de> for Bytes<'_> {
    type Error = Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.rest.next().map(|&value| seed.deserialize(Byte { value, levels: 0 })).transpose()
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.rest.len())
    }
}

/// One element of [`Bytes`]. Like any number, it can be read into an `Option` or a newtype.
struct Byte {
    value: u8,
    /// How many `Option`s and newtypes have been entered so far.
    levels: u8,
}

impl Byte {
    /// A type such as `struct Chain(Option<Box<Chain>>)` would otherwise descend for ever.
    #[inline]
    fn descend(self) -> Result<Self, Error> {
        const MAX_LEVELS: u8 = 16;
        if self.levels == MAX_LEVELS {
            let found = Unexpected::Unsigned(self.value.into());
            return Err(de::Error::invalid_type(found, &"a nested value"));
        }
        Ok(Self { levels: self.levels + 1, ..self })
    }
}

impl<'de> Deserializer<'de> for Byte {
    type Error = Error;

    #[inline]
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_u8(self.value)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self.descend()?)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self.descend()?)
    }

    serde::forward_to_deserialize_any! {
        bool u8 u16 u32 u64 u128 i8 i16 i32 i64 i128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

pub struct Entries<'a, 'de> {
    decoder: &'a mut Decoder<'de>,
    left: usize,
    /// The names of the struct's fields that have not been read yet. They usually arrive in this
    /// order.
    expected: &'static [&'static str],
}

impl<'a, 'de> Entries<'a, 'de> {
    #[inline]
    pub fn visit<V: Visitor<'de>>(
        decoder: &'a mut Decoder<'de>,
        len: usize,
        expected: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        decoder.depth.enter()?;
        let mut entries = Self { decoder, left: len, expected };
        let result = visitor.visit_map(&mut entries);
        entries.decoder.depth.leave();
        all_read(result, len, entries.left)
    }

    /// Reads the next key if it is the expected name, which saves checking that it is UTF-8.
    #[inline]
    fn expected_name(&mut self) -> Option<&'static str> {
        let (&name, later) = self.expected.split_first()?;
        let mut reader = self.decoder.reader;
        let key = reader.short_str()?;
        // Names are short, so a loop is faster than a call to `memcmp`.
        if key.len() != name.len() || key.iter().zip(name.as_bytes()).any(|(a, b)| a != b) {
            return None;
        }
        (self.decoder.reader, self.expected) = (reader, later);
        Some(name)
    }
}

impl<'de> de::MapAccess<'de> for Entries<'_, 'de> {
    type Error = Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        if let Some(name) = self.expected_name() {
            return seed.deserialize(BorrowedStrDeserializer::new(name)).map(Some);
        }
        self.decoder.key_offset = self.decoder.reader.offset();
        part(self.decoder, |decoder| seed.deserialize(decoder)).map(Some)
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        part(self.decoder, |decoder| seed.deserialize(decoder))
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        Some(self.left.min(self.decoder.reader.rest().len()))
    }
}

/// A variant's name, and then its data if it has any.
pub struct Variant<'a, 'de> {
    pub decoder: &'a mut Decoder<'de>,
    pub has_data: bool,
}

impl<'de> Variant<'_, 'de> {
    #[inline]
    fn data<R>(self, read: impl FnOnce(&mut Decoder<'de>) -> Result<R, Error>) -> Result<R, Error> {
        if !self.has_data {
            return Err(de::Error::invalid_type(Unexpected::UnitVariant, &"a variant with data"));
        }
        part(self.decoder, read)
    }
}

impl<'de> de::EnumAccess<'de> for Variant<'_, 'de> {
    type Error = Error;
    type Variant = Self;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Error> {
        Ok((seed.deserialize(&mut *self.decoder)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, 'de> {
    type Error = Error;

    #[inline]
    fn unit_variant(self) -> Result<(), Error> {
        const EMPTY_MAP: u8 = 0x80;
        // TOML has no null, and writes an empty table.
        if !self.has_data || self.decoder.reader.eat(&[EMPTY_MAP]) {
            return Ok(());
        }
        self.data(|decoder| de::Deserialize::deserialize(decoder))
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        self.data(|decoder| seed.deserialize(decoder))
    }

    #[inline]
    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.data(|decoder| decoder.deserialize_tuple(len, visitor))
    }

    #[inline]
    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.data(|decoder| decoder.deserialize_struct("", fields, visitor))
    }
}

/// A MessagePack extension, presented as `rmp-serde` presents it: as a pair of its type and its
/// bytes.
pub struct Extension<'de> {
    kind: Option<i8>,
    data: Option<&'de [u8]>,
}

impl<'de> Extension<'de> {
    pub fn new(kind: i8, data: &'de [u8]) -> Self {
        Self { kind: Some(kind), data: Some(data) }
    }
}

impl<'de> Deserializer<'de> for Extension<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_seq(self)
    }

    serde::forward_to_deserialize_any! {
        bool u8 u16 u32 u64 u128 i8 i16 i32 i64 i128 f32 f64 char str string bytes byte_buf option
        unit unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl<'de> de::SeqAccess<'de> for Extension<'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        if let Some(kind) = self.kind.take() {
            return seed.deserialize(kind.into_deserializer()).map(Some);
        }
        let data = self.data.take().map(BorrowedBytesDeserializer::new);
        data.map(|data| seed.deserialize(data)).transpose()
    }
}
