//! Numbers and their like.

use std::time::Duration;

use super::{Exhaust, Failure, Lift, Scope, Type, Value, forms};

/// Implements both traits for a type that is copied whole.
macro_rules! copied {
    ($ty:ty, $form:ident, $raw:ty, $plain:expr, $in_word:expr, $lend:expr, $lift:expr $(, $extra:item)?) => {
        // SAFETY: `Raw` is the layout that the ABI gives this form, and has no pointer.
        unsafe impl Value for $ty {
            type Raw = $raw;
            const TYPE: &'static Type = &Type::Of(&forms::$form, &[]);
            const PLAIN: bool = $plain;
            const IN_WORD: bool = $in_word;
            $($extra)?

            #[inline(always)]
            fn __lend(&self, _: &Scope) -> Result<$raw, Failure> {
                Ok($lend(*self))
            }

            #[inline(always)]
            unsafe fn __lift(raw: &$raw, _: &Scope) -> Result<Self, Failure> {
                $lift(*raw)
            }
        }

        // SAFETY: nothing is borrowed.
        unsafe impl Lift<'_> for $ty {}
    };
}

macro_rules! plain {
    ($ty:ty: $form:ident $(, $extra:item)?) => {
        copied!($ty, $form, $ty, true, size_of::<$ty>() <= 8, std::convert::identity, Ok $(, $extra)?);
    };
}

/// Plain types whose ranges can be iterated.
macro_rules! countable {
    ($($ty:ty: $form:ident),*) => {$(
        plain!($ty: $form, const EXHAUST: Option<Exhaust<Self>> = Some(|mut range| {
            range.nth(usize::MAX);
            range
        }););
    )*};
}

countable!(u8: U8, u16: U16, u32: U32, u64: U64, u128: U128, usize: USIZE, char: CHAR);
countable!(i8: I8, i16: I16, i32: I32, i64: I64, i128: I128, isize: ISIZE);
plain!(f32: F32);
plain!(f64: F64);
plain!(bool: BOOL);

// C has no empty type, so `()` takes a byte.
copied!((), UNIT, u8, false, true, |()| 0, |_| Ok(()));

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

copied!(Duration, DURATION, RawDuration, false, false, lend_duration, lift_duration);
