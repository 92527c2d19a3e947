//! Extracts the bytes of a `Vec<u8>`, which serde presents as an ordinary sequence.

use std::any::type_name;
use std::fmt::Error;

use serde::ser::{Serialize, Serializer};

/// Whether `T` is a `u8` or a reference to one. A wrong `false` would cost only time.
#[inline(always)]
pub fn is_byte<T>() -> bool {
    matches!(type_name::<T>(), "u8" | "&u8")
}

/// The value of an `item` that serializes as a `u8`.
#[inline(always)]
pub fn of(item: impl Serialize) -> Option<u8> {
    item.serialize(OnlyByte).ok()
}

struct OnlyByte;

/// Implements these methods of a `Serializer` so that they fail with [`std::fmt::Error`].
macro_rules! refuse {
    ($($method:ident $(<$value:ident>)? ($($ty:ty),*) $(-> $state:ident)?;)*) => {$(
        $(type $state = serde::ser::Impossible<Self::Ok, Self::Error>;)?

        fn $method $(<$value: Serialize + ?Sized>)? (
            self,
            $(_: $ty),*
        ) -> Result<refuse!(@result $($state)?), Self::Error> {
            Err(std::fmt::Error)
        }
    )*};
    (@result) => { Self::Ok };
    (@result $state:ident) => { Self::$state };
}
pub(super) use refuse;

impl Serializer for OnlyByte {
    type Ok = u8;
    type Error = Error;

    #[inline(always)]
    fn serialize_u8(self, value: u8) -> Result<u8, Error> {
        Ok(value)
    }

    refuse! {
        serialize_bool(bool);
        serialize_char(char);
        serialize_i8(i8);
        serialize_i16(i16);
        serialize_i32(i32);
        serialize_i64(i64);
        serialize_u16(u16);
        serialize_u32(u32);
        serialize_u64(u64);
        serialize_f32(f32);
        serialize_f64(f64);
        serialize_str(&str);
        serialize_bytes(&[u8]);
        serialize_none();
        serialize_some<T>(&T);
        serialize_unit();
        serialize_unit_struct(&'static str);
        serialize_unit_variant(&'static str, u32, &'static str);
        serialize_newtype_struct<T>(&'static str, &T);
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
