//! The serializer, for both formats.

use std::cell::Cell;

use serde::ser::{self, Serialize, Serializer};

use super::error::Error;
use super::wire::{self, ARRAY, BYTES, EXACT, Family, MAP, NIL, Reader, STR, Token, extra};
use super::{Depth, Format, byte, key};

/// The newtype by which `rmp-serde` and `rmpv` stand for a MessagePack extension.
pub const EXTENSION_NEWTYPE: &str = "_ExtStruct";

/// Appends a message to `out`. After an error, `out` is unchanged. Returns whether the value has a
/// part that might not survive a round trip through plain MessagePack.
#[inline]
pub fn write(
    value: &(impl Serialize + ?Sized),
    format: Format,
    out: &mut Vec<u8>,
) -> Result<bool, Error> {
    write_with(value, format == Format::Exact, false, out)
}

/// Appends a store's key to `out`: a message in the exact format, whose sets are sorted.
pub fn write_key(key: &(impl Serialize + ?Sized), out: &mut Vec<u8>) -> Result<(), Error> {
    write_with(key, true, true, out).map(drop)
}

#[inline]
fn write_with(
    value: &(impl Serialize + ?Sized),
    exact: bool,
    sorts_sets: bool,
    out: &mut Vec<u8>,
) -> Result<bool, Error> {
    let start = out.len();
    if exact {
        out.push(EXACT);
    }
    let mut encoder = Encoder {
        out,
        start,
        exact,
        sorts_sets,
        needs_exact: Cell::new(false),
        depth: Depth::new(),
    };
    match value.serialize(&mut encoder) {
        Ok(()) => Ok(encoder.needs_exact.get()),
        Err(error) => {
            let error = error.locate(&out[start..]);
            out.truncate(start);
            Err(error)
        }
    }
}

struct Encoder<'out> {
    out: &'out mut Vec<u8>,
    /// Where the message begins in `out`.
    start: usize,
    exact: bool,
    sorts_sets: bool,
    needs_exact: Cell<bool>,
    depth: Depth,
}

impl<'out> Encoder<'out> {
    /// Writes one part of a value. If that fails, the error records the part's offset.
    #[inline]
    fn part(&mut self, value: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        let at = self.out.len();
        value.serialize(&mut *self).map_err(|error| error.at(at - self.start))
    }

    #[inline]
    fn nested(&mut self, value: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        self.depth.enter()?;
        self.part(value)?;
        self.depth.leave();
        Ok(())
    }

    #[inline]
    fn open(
        &mut self,
        family: &'static Family,
        len: Option<usize>,
    ) -> Result<Compound<'_, 'out>, Error> {
        self.depth.enter()?;
        // An unknown length is corrected in `close`. Until then it is the largest possible length,
        // so that the path to any element can still be worked out after an error.
        let (head, declared) = (self.out.len(), len.unwrap_or(u32::MAX as usize));
        family.write(self.out, declared)?;
        Ok(Compound { encoder: self, family, head, declared, count: 0 })
    }

    /// A variant with data is a map from its name to that data.
    #[inline]
    fn variant(&mut self, name: &str) -> Result<(), Error> {
        MAP.write(self.out, 1)?;
        self.serialize_str(name)
    }

    fn wide_number(&mut self, kind: u8, bytes: [u8; 16]) -> Result<(), Error> {
        self.needs_exact.set(true);
        if !self.exact {
            return self.serialize_bytes(&bytes);
        }
        wire::write(self.out, EXACT, [kind]);
        self.out.extend_from_slice(&bytes);
        Ok(())
    }

    /// Marks the value at `at`, which is only a few bytes long, as being inside a `Some`.
    #[cold]
    fn mark_some(&mut self, at: usize) -> Result<(), Error> {
        if !self.exact {
            return Err(Error::new(
                "`Some(None)`, `Some(())` or `Some(Null)` would be read back as `None` from \
                 plain MessagePack, which is all that the other side reads",
            ));
        }
        self.out.splice(at..at, [EXACT, extra::SOME]);
        Ok(())
    }

    /// Rewrites the pair of a type and its bytes at `at` as an extension.
    #[cold]
    fn make_extension(&mut self, at: usize) -> Result<(), Error> {
        let pair = self.out.split_off(at);
        let mut reader = Reader::new(&pair);
        let (kind, data) = match [reader.token()?, reader.token()?, reader.token()?] {
            [Token::Array(2), Token::Unsigned(kind), Token::Bytes(data)] => (kind as u8, data),
            [Token::Array(2), Token::Signed(kind), Token::Bytes(data)] => (kind as u8, data),
            _ => return Err(Error::new("a MessagePack extension must be an `i8` and bytes")),
        };
        match data.len() {
            len @ (1 | 2 | 4 | 8 | 16) => self.out.push(0xd4 + len.ilog2() as u8),
            len => wire::EXTENSION.write(self.out, len)?,
        }
        self.out.push(kind);
        self.out.extend_from_slice(data);
        Ok(())
    }
}

macro_rules! widen {
    ($($method:ident($ty:ty) => $wide:ident;)*) => {$(
        #[inline]
        fn $method(self, value: $ty) -> Result<(), Error> {
            self.$wide(value.into())
        }
    )*};
}

impl<'a, 'out> Serializer for &'a mut Encoder<'out> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Compound<'a, 'out>;
    type SerializeTuple = Compound<'a, 'out>;
    type SerializeTupleStruct = Compound<'a, 'out>;
    type SerializeTupleVariant = Compound<'a, 'out>;
    type SerializeMap = Compound<'a, 'out>;
    type SerializeStruct = Compound<'a, 'out>;
    type SerializeStructVariant = Compound<'a, 'out>;

    /// The exact format is human-readable, because serde's buffer for `flatten`, `tag` and
    /// `untagged` always expects that form. So it is the only form that can be read back wherever
    /// the value is.
    #[inline]
    fn is_human_readable(&self) -> bool {
        self.needs_exact.set(true);
        self.exact
    }

    widen! {
        serialize_u8(u8) => serialize_u64;
        serialize_u16(u16) => serialize_u64;
        serialize_u32(u32) => serialize_u64;
        serialize_i8(i8) => serialize_i64;
        serialize_i16(i16) => serialize_i64;
        serialize_i32(i32) => serialize_i64;
    }

    #[inline]
    fn serialize_bool(self, value: bool) -> Result<(), Error> {
        self.out.push(0xc2 | u8::from(value));
        Ok(())
    }

    #[inline]
    fn serialize_u64(self, value: u64) -> Result<(), Error> {
        wire::write_unsigned(self.out, value);
        Ok(())
    }

    /// The exact format writes a signed type as signed even if the value is not negative, because a
    /// visitor that was written for TOML may accept only an `i64`.
    #[inline]
    fn serialize_i64(self, value: i64) -> Result<(), Error> {
        match u64::try_from(value) {
            Ok(value) if !self.exact => wire::write_unsigned(self.out, value),
            _ => wire::write_signed(self.out, value),
        }
        Ok(())
    }

    fn serialize_u128(self, value: u128) -> Result<(), Error> {
        self.wide_number(extra::U128, value.to_be_bytes())
    }

    fn serialize_i128(self, value: i128) -> Result<(), Error> {
        self.wide_number(extra::I128, value.to_be_bytes())
    }

    #[inline]
    fn serialize_f32(self, value: f32) -> Result<(), Error> {
        wire::write(self.out, 0xca, value.to_be_bytes());
        Ok(())
    }

    #[inline]
    fn serialize_f64(self, value: f64) -> Result<(), Error> {
        wire::write(self.out, 0xcb, value.to_be_bytes());
        Ok(())
    }

    fn serialize_char(self, value: char) -> Result<(), Error> {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Result<(), Error> {
        STR.write(self.out, value.len())?;
        self.out.extend_from_slice(value.as_bytes());
        Ok(())
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Result<(), Error> {
        BYTES.write(self.out, value.len())?;
        self.out.extend_from_slice(value);
        Ok(())
    }

    #[inline]
    fn serialize_none(self) -> Result<(), Error> {
        self.serialize_unit()
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        let at = self.out.len();
        self.nested(value)?;
        match self.out[at..] {
            [NIL] | [EXACT, extra::SOME | extra::UNIT_STRUCT, ..] => self.mark_some(at),
            _ => Ok(()),
        }
    }

    #[inline]
    fn serialize_unit(self) -> Result<(), Error> {
        self.out.push(NIL);
        Ok(())
    }

    fn serialize_unit_struct(self, _: &'static str) -> Result<(), Error> {
        self.needs_exact.set(true);
        if !self.exact {
            return ARRAY.write(self.out, 0);
        }
        wire::write(self.out, EXACT, [extra::UNIT_STRUCT]);
        Ok(())
    }

    #[inline]
    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result<(), Error> {
        self.serialize_str(variant)
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        let at = self.out.len();
        self.nested(value)?;
        if name == EXTENSION_NEWTYPE { self.make_extension(at) } else { Ok(()) }
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        self.variant(variant)?;
        self.nested(value)
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Compound<'a, 'out>, Error> {
        self.open(&ARRAY, len)
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<Compound<'a, 'out>, Error> {
        self.open(&ARRAY, Some(len))
    }

    #[inline]
    fn serialize_tuple_struct(self, _: &str, len: usize) -> Result<Compound<'a, 'out>, Error> {
        self.open(&ARRAY, Some(len))
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<Compound<'a, 'out>, Error> {
        self.variant(variant)?;
        self.open(&ARRAY, Some(len))
    }

    #[inline]
    fn serialize_map(self, len: Option<usize>) -> Result<Compound<'a, 'out>, Error> {
        self.open(&MAP, len)
    }

    #[inline]
    fn serialize_struct(self, _: &str, len: usize) -> Result<Compound<'a, 'out>, Error> {
        self.open(&MAP, Some(len))
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<Compound<'a, 'out>, Error> {
        self.variant(variant)?;
        self.open(&MAP, Some(len))
    }

    #[inline]
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<(), Error> {
        let mut items = items.into_iter();
        let len = Some(items.size_hint()).and_then(|(low, high)| high.filter(|&it| it == low));
        if self.sorts_sets && key::is_set::<I>() {
            let mut set = self.open(&ARRAY, len)?;
            let first = set.encoder.out.len();
            items.try_for_each(|item| set.element(&item))?;
            key::sort(&mut set.encoder.out[first..], 1)?;
            return set.close();
        }
        if let Some(len) = len.filter(|&len| byte::is_byte::<I::Item>() && self.exact && len > 0) {
            wire::write(self.out, EXACT, [extra::BYTE_LIST]);
            BYTES.write(self.out, len)?;
            let end = self.out.len() + len;
            self.out.extend(items.map(|item| byte::of(item).expect("the item is a `u8`")));
            if self.out.len() != end {
                return Err(Error::new("a sequence is not as long as it said"));
            }
            return Ok(());
        }
        let mut sequence = self.open(&ARRAY, len)?;
        items.try_for_each(|item| sequence.element(&item))?;
        sequence.close()
    }
}

/// An array or a map that is being written.
struct Compound<'a, 'out> {
    encoder: &'a mut Encoder<'out>,
    family: &'static Family,
    head: usize,
    declared: usize,
    count: usize,
}

impl Compound<'_, '_> {
    #[inline]
    fn element(&mut self, value: &(impl Serialize + ?Sized)) -> Result<(), Error> {
        self.count += 1;
        self.encoder.part(value)
    }

    #[inline]
    fn close(self) -> Result<(), Error> {
        self.encoder.depth.leave();
        if self.count == self.declared {
            return Ok(());
        }
        mend_length(self.encoder.out, self.family, self.head, self.count)
    }
}

fn mend_length(out: &mut Vec<u8>, family: &Family, head: usize, len: usize) -> Result<(), Error> {
    let mut reader = Reader::new(&out[head..]);
    reader.token()?;
    let (old, mut new) = (head..head + reader.offset(), Vec::new());
    family.write(&mut new, len)?;
    out.splice(old, new);
    Ok(())
}

macro_rules! compounds {
    ($($state:ident::$method:ident($($key:ident)?);)*) => {$(
        impl ser::$state for Compound<'_, '_> {
            type Ok = ();
            type Error = Error;

            #[inline]
            fn $method<T: Serialize + ?Sized>(
                &mut self,
                $($key: &'static str,)?
                value: &T,
            ) -> Result<(), Error> {
                $(self.encoder.serialize_str($key)?;)?
                self.element(value)
            }

            #[inline]
            fn end(self) -> Result<(), Error> {
                self.close()
            }
        }
    )*};
}

compounds! {
    SerializeSeq::serialize_element();
    SerializeTuple::serialize_element();
    SerializeTupleStruct::serialize_field();
    SerializeTupleVariant::serialize_field();
    SerializeStruct::serialize_field(name);
    SerializeStructVariant::serialize_field(name);
}

impl ser::SerializeMap for Compound<'_, '_> {
    type Ok = ();
    type Error = Error;

    #[inline]
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.encoder.part(key)
    }

    #[inline]
    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.element(value)
    }

    #[inline]
    fn end(self) -> Result<(), Error> {
        self.close()
    }
}
