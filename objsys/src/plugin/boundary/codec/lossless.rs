//! Finds the one thing that MessagePack would change without an error: `Some` around a value that
//! it writes as nil, which is read back as `None`.

use rmp_serde::encode::Error;
use serde::ser::{self, Serialize, Serializer};

pub fn check(value: &(impl Serialize + ?Sized)) -> Result<(), Error> {
    value.serialize(Search).map(drop)
}

/// A serializer that writes nothing, and answers whether its value is nil.
struct Search;

macro_rules! leaves {
    ($($method:ident($($ty:ty),*) -> $is_nil:literal;)*) => {$(
        #[inline]
        fn $method(self, $(_: $ty),*) -> Result<bool, Error> {
            Ok($is_nil)
        }
    )*};
}

macro_rules! containers {
    ($($method:ident($($ty:ty),*) -> $state:ident;)*) => {$(
        type $state = Self;

        #[inline]
        fn $method(self, $(_: $ty),*) -> Result<Self, Error> {
            Ok(self)
        }
    )*};
}

impl Serializer for Search {
    type Ok = bool;
    type Error = Error;

    leaves! {
        serialize_none() -> true;
        serialize_unit() -> true;
        serialize_bool(bool) -> false;
        serialize_char(char) -> false;
        serialize_i8(i8) -> false;
        serialize_i16(i16) -> false;
        serialize_i32(i32) -> false;
        serialize_i64(i64) -> false;
        serialize_i128(i128) -> false;
        serialize_u8(u8) -> false;
        serialize_u16(u16) -> false;
        serialize_u32(u32) -> false;
        serialize_u64(u64) -> false;
        serialize_u128(u128) -> false;
        serialize_f32(f32) -> false;
        serialize_f64(f64) -> false;
        serialize_str(&str) -> false;
        serialize_bytes(&[u8]) -> false;
        serialize_unit_struct(&'static str) -> false;
        serialize_unit_variant(&'static str, u32, &'static str) -> false;
    }

    containers! {
        serialize_seq(Option<usize>) -> SerializeSeq;
        serialize_map(Option<usize>) -> SerializeMap;
        serialize_tuple(usize) -> SerializeTuple;
        serialize_struct(&'static str, usize) -> SerializeStruct;
        serialize_tuple_struct(&'static str, usize) -> SerializeTupleStruct;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> SerializeTupleVariant;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> SerializeStructVariant;
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<bool, Error> {
        if value.serialize(self)? {
            return Err(ser::Error::custom(
                "`Some(None)` or `Some(())` would be read back as `None`; use an enum",
            ));
        }
        Ok(false)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<bool, Error> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        value: &T,
    ) -> Result<bool, Error> {
        check(value).map(|()| false)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! members {
    ($($state:ident { $($method:ident($($key:ty)?))* })*) => {$(
        impl ser::$state for Search {
            type Ok = bool;
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $key,)? value: &T) -> Result<(), Error> {
                check(value)
            })*

            #[inline]
            fn end(self) -> Result<bool, Error> {
                Ok(false)
            }
        }
    )*};
}

members! {
    SerializeSeq { serialize_element() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeTuple { serialize_element() }
    SerializeStruct { serialize_field(&'static str) }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeStructVariant { serialize_field(&'static str) }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::fmt::Debug;

    use serde::de::DeserializeOwned;

    use super::*;

    /// Returns whether the check refuses `value`, which it must exactly if the value would change.
    fn is_refused<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) -> bool {
        let bytes = rmp_serde::to_vec_named(&value).unwrap();
        let changes = rmp_serde::from_slice::<T>(&bytes).unwrap() != value;
        assert_eq!(check(&value).is_err(), changes, "{value:?}");
        changes
    }

    #[test]
    fn refuses_exactly_what_would_change() {
        let lost = Some(None::<u8>);
        assert!(is_refused(lost));
        assert!(is_refused(Some(Box::new(()))));
        assert!(is_refused((1, vec![None, lost])));
        assert!(is_refused(BTreeMap::from([(1, Ok::<_, ()>(lost))])));
        assert!(is_refused(BTreeMap::from([(lost, 1)])));
        assert!(is_refused(lost..None));
        assert!(!is_refused((None::<()>, Some(Some(i128::MIN)))));
        assert!(!is_refused(Some(vec![None::<u8>])));
        assert!(!is_refused(Some(Ok::<(), ()>(()))));
        assert!(!is_refused(Some(std::marker::PhantomData::<u8>)));
    }
}
