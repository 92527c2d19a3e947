//! Wrappers of numbers, markers, and small enums.

use std::cmp::{Ordering, Reverse};
use std::convert::Infallible;
use std::io::SeekFrom;
use std::marker::PhantomData;
use std::net::Shutdown;
use std::num::{NonZero, Saturating, Wrapping};

use crate::plugin::boundary::value::converted::{Inline, converted, invalid};

macro_rules! non_zero {
    ($($ty:ident)*) => {
        converted! {$(
            impl[] NonZero<$ty> as concat!("NonZero<", stringify!($ty), ">") => $ty {
                lend: |number, _| Ok(number.get()),
                lift: |number| Self::new(number).ok_or("it is zero").map_err(invalid("NonZero")),
            }
        )*}
    };
}

non_zero!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize);

macro_rules! wrappers {
    ($($wrapper:ident)*) => {
        converted! {$(
            impl[T: Value] $wrapper<T> as concat!(stringify!($wrapper), "<{}>") => (T,) {
                lend: |wrapper, scope| (Inline(&wrapper.0),).__lend(scope),
                lift: |(value,)| Ok(Self(value)),
            }
        )*}
    };
}

wrappers!(Reverse Saturating Wrapping);

/// Each enum crosses as a derived one, whose variants have the same names.
macro_rules! enums {
    ($($name:ident as $mirror:ident { $($variant:ident $(($field:ident: $ty:ty))?),* })*) => {$(
        #[derive(crate::Value)]
        pub enum $mirror {
            $($variant $(($ty))?),*
        }

        converted! {
            impl[] $name as stringify!($name) => $mirror {
                lend: |value, scope| match *value {
                    $(Self::$variant $(($field))? => $mirror::$variant $(($field))?.__lend(scope)),*
                },
                lift: |value| Ok(match value {
                    $($mirror::$variant $(($field))? => Self::$variant $(($field))?),*
                }),
            }
        }
    )*};
}

enums! {
    Ordering as Order { Less, Equal, Greater }
    SeekFrom as Seek { Start(offset: u64), End(offset: i64), Current(offset: i64) }
    Shutdown as Direction { Read, Write, Both }
}

converted! {
    impl[T: ?Sized + Send + Sync] PhantomData<T> as "PhantomData" => () {
        lend: |_, scope| ().__lend(scope),
        lift: |()| Ok(PhantomData),
    }
    impl[] Infallible as "Infallible" => () {
        lend: |never, _| match *never {},
        lift: |()| Err(invalid("Infallible")("it has no values")),
    }
}
