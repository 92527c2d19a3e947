//! The deserializer, for both formats.

use std::ops::Range;
use std::str::FromStr;

use serde::de::{self, Deserialize, Deserializer, Unexpected, Visitor};

use super::Depth;
use super::access::{self, Entries, Extension, Variant};
use super::address::{self, Addresses};
use super::error::Error;
use super::wire::{EXACT, NIL, Reader, Token, extra};
use crate::plugin::boundary::depth::TooDeep;

/// The most levels that serde may put in its buffer. serde recurses through them a second time, with
/// larger frames, and nothing can measure the stack during that second pass.
const MAX_BUFFERED_LEVELS: u16 = if cfg!(debug_assertions) { 128 } else { 512 };

/// The newtype by which `serde_json` asks for a `RawValue`, which it writes as a struct.
const RAW_JSON_NEWTYPE: &str = "$serde_json::private::RawValue";

/// What a decoder saw besides the value.
#[derive(Default)]
pub struct Notes {
    /// The offsets of the values that the type skipped, in ascending order.
    pub skipped: Vec<usize>,
    /// The parts that the type read with `deserialize_any`, in ascending order. That is how serde
    /// fills its buffer, and the decoder cannot see what happens to those parts afterwards.
    pub buffered: Vec<Range<usize>>,
    /// The offsets of the values in those parts that may be network addresses, and that were left
    /// in their compact form, in ascending order.
    pub compact_addresses: Vec<usize>,
    /// Whether those parts include a 128-bit number, which serde's buffer cannot store.
    pub buffered_wide_number: bool,
}

pub struct Decoder<'de> {
    pub(super) reader: Reader<'de>,
    /// Where the latest key of a map begins.
    pub(super) key_offset: usize,
    pub(super) depth: Depth,
    buffered_levels: u16,
    exact: bool,
    pub human_readable: bool,
    /// Which compact addresses are given to serde's buffer as text.
    pub spell_out: Option<Addresses>,
    pub notes: Notes,
}

impl<'de> Decoder<'de> {
    #[inline]
    pub fn new(message: &'de [u8]) -> Self {
        let exact = message.first() == Some(&EXACT);
        Self {
            reader: Reader::new(message),
            key_offset: usize::MAX,
            depth: Depth::new(),
            buffered_levels: 0,
            exact,
            human_readable: exact,
            spell_out: None,
            notes: Notes::default(),
        }
    }

    /// Reads the value of `message`, which is the one given to [`new`](Self::new).
    #[inline]
    pub fn read<T: Deserialize<'de>>(&mut self, message: &[u8]) -> Result<T, Error> {
        T::deserialize(self).map_err(|error| error.locate(message))
    }

    #[inline]
    pub(super) fn nested<R>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<R, Error>,
    ) -> Result<R, Error> {
        self.depth.enter()?;
        let result = read(self);
        self.depth.leave();
        result
    }

    /// Passes the next value to the visitor as the type that it has in the message. The visitor
    /// decides whether it accepts that type.
    fn visit_next<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value, Error> {
        match self.reader.token()? {
            Token::Array(len) => access::visit_array(self, len, visitor),
            Token::Map(len) => Entries::visit(self, len, &[], visitor),
            Token::Some => self.nested(|decoder| visitor.visit_some(decoder)),
            scalar => visit_scalar(scalar, visitor),
        }
    }

    /// Like `visit_next`, but passes a byte string or a unit struct as a sequence.
    #[inline]
    fn visit_sequence<V: Visitor<'de>>(
        &mut self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let before = self.reader;
        match self.reader.token()? {
            Token::Array(len) => access::visit_array(self, len, visitor),
            Token::Map(len) => Entries::visit(self, len, fields, visitor),
            Token::Bytes(bytes) | Token::ByteList(bytes) => access::visit_bytes(bytes, visitor),
            Token::UnitStruct => access::visit_bytes(&[], visitor),
            _ => {
                self.reader = before;
                self.visit_next(visitor)
            }
        }
    }

    /// Parses a number or a `bool` from a map key that is text. JSON and TOML can write such keys
    /// only as text.
    fn parse_key<T: FromStr>(&mut self) -> Option<T> {
        let mut reader = self.reader;
        if reader.offset() != self.key_offset {
            return None;
        }
        let Ok(Token::Str(text)) = reader.token() else {
            return None;
        };
        let value = str::from_utf8(text).ok()?.parse().ok()?;
        self.reader = reader;
        Some(value)
    }

    /// Reads a 128-bit number, or a key that is text, if that comes next and fits in a `T`.
    fn unusual_integer<T: TryFrom<u128> + TryFrom<i128> + FromStr>(&mut self) -> Option<T> {
        let mut reader = self.reader;
        let value = match reader.token().ok()? {
            Token::U128(bytes) => T::try_from(u128::from_be_bytes(*bytes)).ok()?,
            Token::I128(bytes) => T::try_from(i128::from_be_bytes(*bytes)).ok()?,
            _ => return self.parse_key(),
        };
        self.reader = reader;
        Some(value)
    }

    #[inline]
    fn visit_integer<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value, Error> {
        match self.reader.unsigned() {
            Some(value) => visit_unsigned(value, visitor),
            None => self.visit_other_integer(visitor),
        }
    }

    fn visit_other_integer<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value, Error> {
        if let [0xd0..=0xd3 | 0xe0..=0xff, ..] = self.reader.rest() {
            visit_scalar(self.reader.token()?, visitor)
        } else if let Some(value) = self.unusual_integer() {
            visitor.visit_u64(value)
        } else if let Some(value) = self.unusual_integer() {
            visitor.visit_i64(value)
        } else {
            self.visit_next(visitor)
        }
    }

    /// Reads a 128-bit number from plain MessagePack, which stores it as a string of 16 bytes.
    fn wide_bytes(&mut self) -> Option<[u8; 16]> {
        let bytes = *self.reader.rest().strip_prefix(&[0xc4, 16])?.first_chunk()?;
        self.reader.token().ok().map(|_| bytes)
    }

    /// Records that serde is buffering the next value. If that value is an address that must be
    /// passed as text, returns the text.
    fn begin_buffered(&mut self) -> Result<Option<String>, Error> {
        if self.buffered_levels > MAX_BUFFERED_LEVELS {
            return Err(TooDeep::Levels(MAX_BUFFERED_LEVELS).into());
        }
        self.buffered_levels += 1;
        if let [EXACT, extra::U128 | extra::I128, ..] = self.reader.rest() {
            self.notes.buffered_wide_number = true;
        }
        if self.exact {
            return Ok(None);
        }
        let mut reader = self.reader;
        if let Some(address) = self.spell_out.and_then(|which| address::read(&mut reader, which)) {
            self.reader = reader;
            return Ok(Some(address.to_string()));
        }
        if address::read(&mut { self.reader }, Addresses::All).is_some() {
            self.notes.compact_addresses.push(self.reader.offset());
        }
        Ok(None)
    }

    fn end_buffered(&mut self, start: usize) {
        self.buffered_levels -= 1;
        if self.buffered_levels == 0 {
            let end = self.reader.offset();
            match self.notes.buffered.last_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => self.notes.buffered.push(start..end),
            }
        }
    }
}

/// Uses the narrowest type, as `rmp-serde` does. serde's buffer takes only a `u8` or a `u64` as the
/// index of a variant.
#[inline]
fn visit_unsigned<'de, V: Visitor<'de>>(value: u64, visitor: V) -> Result<V::Value, Error> {
    match u8::try_from(value) {
        Ok(value) => visitor.visit_u8(value),
        Err(_) => visitor.visit_u64(value),
    }
}

#[inline]
fn visit_text<'de, V: Visitor<'de>>(text: &'de [u8], visitor: V) -> Result<V::Value, Error> {
    match str::from_utf8(text) {
        Ok(text) => visitor.visit_borrowed_str(text),
        Err(_) => visitor.visit_borrowed_bytes(text),
    }
}

/// Kept apart from `visit_next`, so that its locals are not on the stack at every level.
#[inline(never)]
fn visit_scalar<'de, V: Visitor<'de>>(token: Token<'de>, visitor: V) -> Result<V::Value, Error> {
    match token {
        Token::Nil | Token::UnitStruct => visitor.visit_unit(),
        Token::Bool(value) => visitor.visit_bool(value),
        Token::Unsigned(value) => visit_unsigned(value, visitor),
        Token::Signed(value) => visitor.visit_i64(value),
        Token::U128(bytes) => visitor.visit_u128(u128::from_be_bytes(*bytes)),
        Token::I128(bytes) => visitor.visit_i128(i128::from_be_bytes(*bytes)),
        Token::F32(value) => visitor.visit_f32(value),
        Token::F64(value) => visitor.visit_f64(value),
        Token::Str(text) => visit_text(text, visitor),
        Token::Bytes(bytes) => visitor.visit_borrowed_bytes(bytes),
        Token::ByteList(bytes) => access::visit_bytes(bytes, visitor),
        Token::Extension(kind, data) => visitor.visit_newtype_struct(Extension::new(kind, data)),
        Token::Array(_) | Token::Map(_) | Token::Some => {
            Err(de::Error::invalid_type(Unexpected::Other("a value with parts"), &visitor))
        }
    }
}

macro_rules! forward {
    ($($($method:ident)* => $target:ident;)*) => {$($(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.$target(visitor)
        }
    )*)*};
}

macro_rules! wide_integers {
    ($($method:ident($ty:ident) => $visit:ident;)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            match self.wide_bytes().map($ty::from_be_bytes).or_else(|| self.unusual_integer()) {
                Some(value) => visitor.$visit(value),
                None => self.visit_next(visitor),
            }
        }
    )*};
}

macro_rules! parsed_in_keys {
    ($($method:ident => $visit:ident;)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            match self.parse_key() {
                Some(value) => visitor.$visit(value),
                None => self.visit_next(visitor),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Decoder<'de> {
    type Error = Error;

    #[inline]
    fn is_human_readable(&self) -> bool {
        self.human_readable
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let start = self.reader.offset();
        let result = match self.begin_buffered()? {
            Some(address) => visitor.visit_string(address),
            None => self.visit_next(visitor),
        };
        self.end_buffered(start);
        result
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.notes.skipped.push(self.reader.offset());
        self.reader.skip()?;
        visitor.visit_unit()
    }

    forward! {
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 => visit_integer;
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 => visit_integer;
        deserialize_char deserialize_string deserialize_identifier => deserialize_str;
        deserialize_bytes deserialize_byte_buf deserialize_unit deserialize_map => visit_next;
    }

    wide_integers! {
        deserialize_u128(u128) => visit_u128;
        deserialize_i128(i128) => visit_i128;
    }

    parsed_in_keys! {
        deserialize_bool => visit_bool;
        deserialize_f32 => visit_f32;
        deserialize_f64 => visit_f64;
    }

    #[inline]
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.reader.short_str() {
            Some(text) => visit_text(text, visitor),
            None => self.visit_next(visitor),
        }
    }

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.reader.eat(&[NIL]) {
            return visitor.visit_none();
        }
        self.reader.eat(&[EXACT, extra::SOME]);
        self.nested(|decoder| visitor.visit_some(decoder))
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        const EMPTY_ARRAY: u8 = 0x90;
        if self.reader.eat(&[EMPTY_ARRAY]) {
            visitor.visit_unit()
        } else {
            self.visit_next(visitor)
        }
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        if name == RAW_JSON_NEWTYPE || name == super::encode::EXTENSION_NEWTYPE {
            return self.visit_next(visitor);
        }
        self.nested(|decoder| visitor.visit_newtype_struct(decoder))
    }

    #[inline]
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.visit_sequence(&[], visitor)
    }

    #[inline]
    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Error> {
        self.visit_sequence(&[], visitor)
    }

    #[inline]
    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.visit_sequence(&[], visitor)
    }

    #[inline]
    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.reader.short_map() {
            Some(len) => Entries::visit(self, len, fields, visitor),
            None => self.visit_sequence(fields, visitor),
        }
    }

    #[inline]
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let mut reader = self.reader;
        let has_data = match reader.token()? {
            Token::Map(1) => true,
            Token::Map(len) => return Err(de::Error::invalid_length(len, &"one variant")),
            _ => false,
        };
        if has_data {
            self.reader = reader;
        }
        self.nested(|decoder| visitor.visit_enum(Variant { decoder, has_data }))
    }
}
