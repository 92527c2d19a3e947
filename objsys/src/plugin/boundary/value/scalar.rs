//! Numbers and their like.

use std::time::Duration;

use super::{Failure, Lift, Scope, Type, Value};

/// Implements both traits for a type that is copied whole.
macro_rules! copied {
    ($ty:ty, $name:expr, $raw:ty, $plain:expr, $in_word:expr, $lend:expr, $lift:expr) => {
        // SAFETY: `Raw` is the layout that the ABI gives this name, and holds no pointer.
        unsafe impl Value for $ty {
            type Raw = $raw;
            const TYPE: &'static Type = &Type::Atom($name);
            const PLAIN: bool = $plain;
            const IN_WORD: bool = $in_word;

            #[inline(always)]
            fn __lend(&self, _: &Scope) -> Result<$raw, Failure> {
                Ok($lend(*self))
            }
        }

        // SAFETY: nothing is borrowed.
        unsafe impl Lift<'_> for $ty {
            #[inline(always)]
            unsafe fn lift(raw: &$raw, _: &Scope) -> Result<Self, Failure> {
                $lift(*raw)
            }
        }
    };
}

macro_rules! plain {
    ($($ty:ty)*) => {$(
        copied!($ty, stringify!($ty), $ty, true, size_of::<$ty>() <= 8, std::convert::identity, Ok);
    )*};
}

plain!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize f32 f64 bool char);

// C has no empty type, so `()` takes a byte.
copied!((), "unit", u8, false, true, |()| 0, |_| Ok(()));

#[repr(C)]
#[derive(Clone, Copy)]
pub struct RawDuration {
    secs: u64,
    nanos: u32,
}

fn lend_duration(duration: Duration) -> RawDuration {
    RawDuration { secs: duration.as_secs(), nanos: duration.subsec_nanos() }
}

fn lift_duration(raw: RawDuration) -> Result<Duration, Failure> {
    Ok(Duration::from_secs(raw.secs).saturating_add(Duration::from_nanos(raw.nanos.into())))
}

copied!(Duration, "duration", RawDuration, false, false, lend_duration, lift_duration);
