//! The keys of stores, which must have the same bytes whenever they are equal.
//!
//! A caller encodes a key like any other value, and the host converts it to a *canonical* form.
//! That way, the conversion exists in one place for both Rust and C. The canonical form has no
//! leading `EXACT` byte, and in it:
//!
//! - every head is as short as it can be, and an integer that is not negative is unsigned;
//! - a float is an `f64`, with one zero and one NaN;
//! - bytes are an array of numbers, which is what `[u8; N]` writes and what every byte type reads;
//! - a map's entries are in the order of their bytes.
//!
//! Only the caller can tell a set from a sequence, so the caller sorts sets as it encodes them.

use std::borrow::Cow;
use std::fmt;

use serde::ser::{Serialize, Serializer};

use super::byte::refuse;
use super::encode;
use super::error::Error;
use super::wire::{self, ARRAY, EXACT, EXTENSION, MAP, Reader, STR, Token};

const MAX_LEN: usize = 1 << 30;
const MAX_LEVELS: usize = 64;

/// Where a key is encoded. An integer or a short string needs no allocation.
pub struct Buffer {
    short: [u8; 64],
    long: Vec<u8>,
}

impl Buffer {
    #[inline(always)]
    pub fn new() -> Self {
        Self { short: [0; 64], long: Vec::new() }
    }

    #[inline(always)]
    pub fn encode(&mut self, key: &(impl Serialize + ?Sized)) -> Result<&[u8], Error> {
        if let Ok(len) = key.serialize(Short(&mut self.short)) {
            return Ok(&self.short[..len]);
        }
        self.long.reserve(64);
        encode::write_key(key, &mut self.long).map(|()| &self.long[..])
    }
}

/// Writes the canonical form of the most common keys and returns its length, or fails.
struct Short<'a>(&'a mut [u8; 64]);

impl Short<'_> {
    #[inline(always)]
    fn write(self, head: &[u8], body: &[u8]) -> Result<usize, fmt::Error> {
        let len = head.len() + body.len();
        self.0.get_mut(head.len()..len).ok_or(fmt::Error)?.copy_from_slice(body);
        self.0[..head.len()].copy_from_slice(head);
        Ok(len)
    }
}

macro_rules! unsigned {
    ($($method:ident($ty:ty);)*) => {$(
        #[inline(always)]
        fn $method(self, value: $ty) -> Result<usize, fmt::Error> {
            self.serialize_u64(u64::try_from(i64::from(value)).or(Err(fmt::Error))?)
        }
    )*};
}

impl Serializer for Short<'_> {
    type Ok = usize;
    type Error = fmt::Error;

    #[inline(always)]
    fn serialize_u64(self, value: u64) -> Result<usize, fmt::Error> {
        match value {
            ..0x80 => self.write(&[value as u8], &[]),
            0x80..0x100 => self.write(&[0xcc], &[value as u8]),
            0x100..0x1_0000 => self.write(&[0xcd], &(value as u16).to_be_bytes()),
            0x1_0000..0x1_0000_0000 => self.write(&[0xce], &(value as u32).to_be_bytes()),
            _ => self.write(&[0xcf], &value.to_be_bytes()),
        }
    }

    #[inline(always)]
    fn serialize_str(self, value: &str) -> Result<usize, fmt::Error> {
        match value.len() {
            len @ ..32 => self.write(&[0xa0 | len as u8], value.as_bytes()),
            len => self.write(&[0xd9, len as u8], value.as_bytes()),
        }
    }

    #[inline(always)]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<usize, fmt::Error> {
        value.serialize(self)
    }

    unsigned! {
        serialize_u8(u8);
        serialize_u16(u16);
        serialize_u32(u32);
        serialize_i8(i8);
        serialize_i16(i16);
        serialize_i32(i32);
        serialize_i64(i64);
    }

    refuse! {
        serialize_bool(bool);
        serialize_char(char);
        serialize_f32(f32);
        serialize_f64(f64);
        serialize_bytes(&[u8]);
        serialize_none();
        serialize_some<T>(&T);
        serialize_unit();
        serialize_unit_struct(&'static str);
        serialize_unit_variant(&'static str, u32, &'static str);
        serialize_newtype_variant<T>(&'static str, u32, &'static str, &T);
        serialize_seq(Option<usize>) -> SerializeSeq;
        serialize_map(Option<usize>) -> SerializeMap;
        serialize_tuple(usize) -> SerializeTuple;
        serialize_struct(&'static str, usize) -> SerializeStruct;
        serialize_tuple_struct(&'static str, usize) -> SerializeTupleStruct;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> SerializeTupleVariant;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> SerializeStructVariant;
    }
}

/// The canonical form of a message in either format.
#[allow(dead_code, reason = "only a host keeps stores")]
#[inline]
pub fn canonical(message: &[u8]) -> Result<Cow<'_, [u8]>, Error> {
    let is_canonical = match *message {
        [marker @ 0xa0..=0xbf, ref text @ ..] => text.len() == usize::from(marker & 31),
        [0xd9, len @ 32..=0xff, ref text @ ..] => text.len() == usize::from(len),
        [0..0x80] | [0xcc, 0x80..=0xff] | [0xcd, 1..=0xff, _] => true,
        [0xce, a, b, _, _] => a | b != 0,
        [0xcf, a, b, c, d, _, _, _, _] => a | b | c | d != 0,
        _ => false,
    };
    if is_canonical { Ok(message.into()) } else { rewrite_message(message).map(Cow::Owned) }
}

fn rewrite_message(message: &[u8]) -> Result<Vec<u8>, Error> {
    if message.len() > MAX_LEN {
        return Err(Error::new("it is over the limit of 1 GiB"));
    }
    let (mut reader, mut out) = (Reader::new(message), Vec::with_capacity(2 * message.len()));
    rewrite(&mut reader, &mut out, MAX_LEVELS)?;
    if reader.rest().is_empty() { Ok(out) } else { Err(Error::new("it has more than one value")) }
}

fn rewrite(reader: &mut Reader<'_>, out: &mut Vec<u8>, levels: usize) -> Result<(), Error> {
    let levels = levels.checked_sub(1).ok_or_else(|| {
        Error::new(format_args!("it is nested more deeply than the limit of {MAX_LEVELS} levels"))
    })?;
    let before = reader.rest();
    let token = reader.token()?;
    let head = &before[..before.len() - reader.rest().len()];
    match token {
        Token::Nil | Token::Bool(_) | Token::UnitStruct => out.extend_from_slice(head),
        Token::Unsigned(value) => wire::write_unsigned(out, value),
        Token::Signed(value) => write_integer(out, value.into()),
        Token::I128(bytes) => write_integer(out, i128::from_be_bytes(*bytes)),
        Token::U128(bytes) => match i128::try_from(u128::from_be_bytes(*bytes)) {
            Ok(value) => write_integer(out, value),
            Err(_) => out.extend_from_slice(head),
        },
        Token::F32(value) => write_float(out, value.into()),
        Token::F64(value) => write_float(out, value),
        Token::Str(text) => {
            STR.write(out, text.len())?;
            out.extend_from_slice(text);
        }
        Token::Bytes(bytes) | Token::ByteList(bytes) => {
            ARRAY.write(out, bytes.len())?;
            if bytes.is_ascii() {
                out.extend_from_slice(bytes);
            } else {
                bytes.iter().for_each(|&byte| wire::write_unsigned(out, byte.into()));
            }
        }
        Token::Extension(kind, data) => {
            EXTENSION.write(out, data.len())?;
            out.extend(kind.to_be_bytes().iter().chain(data));
        }
        Token::Some => {
            out.extend_from_slice(head);
            rewrite(reader, out, levels)?;
        }
        Token::Array(len) => {
            ARRAY.write(out, len)?;
            (0..len).try_for_each(|_| rewrite(reader, out, levels))?;
        }
        Token::Map(len) => {
            MAP.write(out, len)?;
            let start = out.len();
            (0..token.parts()).try_for_each(|_| rewrite(reader, out, levels))?;
            sort(&mut out[start..], 2)?;
        }
    }
    Ok(())
}

fn write_integer(out: &mut Vec<u8>, value: i128) {
    if let Ok(value) = u64::try_from(value) {
        wire::write_unsigned(out, value);
    } else if let Ok(value) = i64::try_from(value) {
        wire::write_signed(out, value);
    } else {
        wire::write(out, EXACT, [wire::extra::I128]);
        out.extend(value.to_be_bytes());
    }
}

fn write_float(out: &mut Vec<u8>, value: f64) {
    // Adding zero turns -0.0 into 0.0, and changes nothing else.
    let value = if value.is_nan() { f64::NAN } else { value + 0.0 };
    wire::write(out, 0xcb, value.to_be_bytes());
}

/// Sorts the encoded `values` by their bytes, in groups of `group` values.
pub(super) fn sort(values: &mut [u8], group: usize) -> Result<(), Error> {
    let message = [&[EXACT], &*values].concat();
    let (mut reader, mut groups) = (Reader::new(&message), Vec::new());
    while let rest @ [_, ..] = reader.rest() {
        (0..group).try_for_each(|_| reader.skip().map(drop))?;
        groups.push(&rest[..rest.len() - reader.rest().len()]);
    }
    groups.sort_unstable();
    values.copy_from_slice(&groups.concat());
    Ok(())
}

/// Whether a collection's equality ignores the order of its items. serde presents a set as a
/// sequence, so this checks whether the type's name ends in `Set`, as `HashSet` and `IndexSet` do.
pub(super) fn is_set<T>() -> bool {
    let path = std::any::type_name::<T>().split('<').next();
    path.is_some_and(|path| path.ends_with("Set"))
}

/// Appends the message that a key in its canonical form stands for.
#[allow(dead_code, reason = "only a host keeps stores")]
pub fn to_message(canonical: &[u8], out: &mut Vec<u8>) {
    out.push(EXACT);
    out.extend_from_slice(canonical);
}

/// Whether a message is a value with no parts, and so with no fields.
#[allow(dead_code, reason = "only a host keeps stores")]
pub fn is_scalar(message: &[u8]) -> bool {
    Reader::new(message).token().is_ok_and(|token| token.parts() == 0)
}
