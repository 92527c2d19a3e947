//! Values made of other values, in place: options, results, arrays and tuples.

use super::{Failure, Lift, Scope, Type, Value, forms};

#[repr(C, u32)]
#[derive(Clone, Copy)]
pub enum RawOption<T> {
    None,
    Some(T),
}

// SAFETY: the view is a tag and the view of the content.
unsafe impl<T: Value> Value for Option<T> {
    type Raw = RawOption<T::Raw>;
    const TYPE: &'static Type = &Type::Of(&forms::OPTION, &[T::TYPE]);

    #[inline]
    fn __lend(&self, scope: &Scope) -> Result<Self::Raw, Failure> {
        self.as_ref().map_or(Ok(RawOption::None), |value| value.__lend(scope).map(RawOption::Some))
    }
}

// SAFETY: only the content borrows, and it is `Lift<'call>`.
unsafe impl<'call, T: Lift<'call>> Lift<'call> for Option<T> {
    #[inline]
    unsafe fn lift(raw: &Self::Raw, scope: &'call Scope) -> Result<Self, Failure> {
        let RawOption::Some(raw) = raw else {
            return Ok(None);
        };
        // SAFETY: part of a valid view is a valid view.
        unsafe { T::lift(raw, scope).map(Some) }
    }
}

#[repr(C, u32)]
#[derive(Clone, Copy)]
pub enum RawResult<T, E> {
    Ok(T),
    Err(E),
}

// SAFETY: the view is a tag and the view of the content.
unsafe impl<T: Value, E: Value> Value for Result<T, E> {
    type Raw = RawResult<T::Raw, E::Raw>;
    const TYPE: &'static Type = &Type::Of(&forms::RESULT, &[T::TYPE, E::TYPE]);

    #[inline]
    fn __lend(&self, scope: &Scope) -> Result<Self::Raw, Failure> {
        match self {
            Ok(value) => value.__lend(scope).map(RawResult::Ok),
            Err(error) => error.__lend(scope).map(RawResult::Err),
        }
    }
}

// SAFETY: only the content borrows, and it is `Lift<'call>`.
unsafe impl<'call, T: Lift<'call>, E: Lift<'call>> Lift<'call> for Result<T, E> {
    #[inline]
    unsafe fn lift(raw: &Self::Raw, scope: &'call Scope) -> Result<Self, Failure> {
        // SAFETY: part of a valid view is a valid view.
        unsafe {
            match raw {
                RawResult::Ok(raw) => T::lift(raw, scope).map(Ok),
                RawResult::Err(raw) => E::lift(raw, scope).map(Err),
            }
        }
    }
}

/// C passes an array by value only inside a struct.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct RawArray<T, const N: usize>([T; N]);

/// `array.each_ref().try_map(convert)`, which is not stable.
#[inline]
fn try_map<A, B, const N: usize>(
    array: &[A; N],
    mut convert: impl FnMut(&A) -> Result<B, Failure>,
) -> Result<[B; N], Failure> {
    let mut failure = None;
    let items = array.each_ref().map(|item| convert(item).map_err(|met| failure = Some(met)).ok());
    failure.map_or_else(|| Ok(items.map(|item| item.expect("nothing failed"))), Err)
}

// SAFETY: the view is an array of views, which are the items themselves if they are plain.
unsafe impl<T: Value, const N: usize> Value for [T; N] {
    type Raw = RawArray<T::Raw, N>;
    const TYPE: &'static Type = &Type::Array(T::TYPE, N);
    const PLAIN: bool = T::PLAIN;

    #[inline]
    fn __lend(&self, scope: &Scope) -> Result<Self::Raw, Failure> {
        try_map(self, |item| item.__lend(scope)).map(RawArray)
    }
}

// SAFETY: only the items borrow, and they are `Lift<'call>`.
unsafe impl<'call, T: Lift<'call>, const N: usize> Lift<'call> for [T; N] {
    #[inline]
    unsafe fn lift(raw: &Self::Raw, scope: &'call Scope) -> Result<Self, Failure> {
        // SAFETY: part of a valid view is a valid view.
        try_map(&raw.0, |raw| unsafe { T::lift(raw, scope) })
    }
}

macro_rules! tuples {
    ([$($done:tt)*]) => {};
    ([$($item:ident $index:tt)*] $next:ident $next_index:tt $($rest:tt)*) => {
        tuple!($($item $index)* $next $next_index);
        tuples!([$($item $index)* $next $next_index] $($rest)*);
    };
}

macro_rules! tuple {
    ($($item:ident $index:tt)*) => {
        const _: () = {
            #[repr(C)]
            #[derive(Clone, Copy)]
            pub struct RawTuple<$($item),*>($($item),*);

            // SAFETY: the view is a C struct of the items' views.
            unsafe impl<$($item: Value),*> Value for ($($item,)*) {
                type Raw = RawTuple<$($item::Raw),*>;
                const TYPE: &'static Type = &Type::Of(&forms::TUPLE, &[$($item::TYPE),*]);

                #[inline]
                fn __lend(&self, scope: &Scope) -> Result<Self::Raw, Failure> {
                    Ok(RawTuple($(self.$index.__lend(scope)?),*))
                }
            }

            // SAFETY: only the items borrow, and they are `Lift<'call>`.
            unsafe impl<'call, $($item: Lift<'call>),*> Lift<'call> for ($($item,)*) {
                #[inline]
                unsafe fn lift(raw: &Self::Raw, scope: &'call Scope) -> Result<Self, Failure> {
                    // SAFETY: part of a valid view is a valid view.
                    unsafe { Ok(($($item::lift(&raw.$index, scope)?,)*)) }
                }
            }
        };
    };
}

tuples!([] A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7 I 8 J 9 K 10 L 11);
