//! Values that contain other values directly, with no pointer: options, results, arrays and tuples.

use std::mem::MaybeUninit;

use super::record::{RawFields, bad_tag, lift_each};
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
    unsafe fn __lend_into(&self, scope: &Scope, out: *mut Self::Raw) -> Result<(), Failure> {
        // SAFETY: the tags and the field are those of `RawOption`.
        unsafe {
            let mut fields = RawFields::write_tag(out, self.is_some().into());
            self.as_ref().map_or(Ok(()), |value| fields.lend(value, scope))
        }
    }

    #[inline]
    unsafe fn __lift_into(raw: &Self::Raw, scope: &Scope, out: *mut Self) -> Result<(), Failure> {
        let mut content = MaybeUninit::<T>::uninit();
        // SAFETY: part of a valid view is a valid view.
        unsafe {
            let (tag, mut fields) = RawFields::read_tag(raw);
            out.write(match tag {
                0 => None,
                1 => Some(fields.lift(content.as_mut_ptr(), scope)?.take()),
                _ => return Err(bad_tag("Option", tag)),
            });
        }
        Ok(())
    }
}

// SAFETY: only the content borrows, and it is `Lift<'call>`.
unsafe impl<'call, T: Lift<'call>> Lift<'call> for Option<T> {}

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
    unsafe fn __lend_into(&self, scope: &Scope, out: *mut Self::Raw) -> Result<(), Failure> {
        // SAFETY: the tags and the fields are those of `RawResult`.
        unsafe {
            match self {
                Ok(value) => RawFields::write_tag(out, 0).lend(value, scope),
                Err(error) => RawFields::write_tag(out, 1).lend(error, scope),
            }
        }
    }

    #[inline]
    unsafe fn __lift_into(raw: &Self::Raw, scope: &Scope, out: *mut Self) -> Result<(), Failure> {
        let (mut value, mut error) = (MaybeUninit::<T>::uninit(), MaybeUninit::<E>::uninit());
        // SAFETY: part of a valid view is a valid view.
        unsafe {
            let (tag, mut fields) = RawFields::read_tag(raw);
            out.write(match tag {
                0 => Ok(fields.lift(value.as_mut_ptr(), scope)?.take()),
                1 => Err(fields.lift(error.as_mut_ptr(), scope)?.take()),
                _ => return Err(bad_tag("Result", tag)),
            });
        }
        Ok(())
    }
}

// SAFETY: only the content borrows, and it is `Lift<'call>`.
unsafe impl<'call, T: Lift<'call>, E: Lift<'call>> Lift<'call> for Result<T, E> {}

/// C passes an array by value only inside a struct.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct RawArray<T, const N: usize>([T; N]);

// SAFETY: the view is an array of views, which are the items themselves if they are plain.
unsafe impl<T: Value, const N: usize> Value for [T; N] {
    type Raw = RawArray<T::Raw, N>;
    const TYPE: &'static Type = &Type::Array(T::TYPE, N);
    const PLAIN: bool = T::PLAIN;

    #[inline]
    unsafe fn __lend_into(&self, scope: &Scope, out: *mut Self::Raw) -> Result<(), Failure> {
        // SAFETY: `out` is room for `N` views.
        unsafe {
            if T::PLAIN {
                out.cast::<Self>().copy_from_nonoverlapping(self, 1);
                return Ok(());
            }
            let mut fields = RawFields::of(out);
            self.iter().try_for_each(|item| fields.lend(item, scope))
        }
    }

    #[inline]
    unsafe fn __lift_into(raw: &Self::Raw, scope: &Scope, out: *mut Self) -> Result<(), Failure> {
        // SAFETY: part of a valid view is a valid view, and `out` is room for `N` items.
        unsafe { lift_each::<T>(&raw.0, scope, out.cast()) }
    }
}

// SAFETY: only the items borrow, and they are `Lift<'call>`.
unsafe impl<'call, T: Lift<'call>, const N: usize> Lift<'call> for [T; N] {}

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
                unsafe fn __lend_into(&self, scope: &Scope, out: *mut Self::Raw) -> Result<(), Failure> {
                    // SAFETY: part of the room for a view is room for that part.
                    unsafe { $(self.$index.__lend_into(scope, &raw mut (*out).$index)?;)* }
                    Ok(())
                }

                #[inline]
                unsafe fn __lift_into(raw: &Self::Raw, scope: &Scope, out: *mut Self) -> Result<(), Failure> {
                    use super::record::Filled;
                    // SAFETY: part of a valid view is a valid view.
                    let filled = unsafe {
                        ($(Filled::<$item>::lift(&raw.$index, scope, &raw mut (*out).$index)?,)*)
                    };
                    $(filled.$index.keep();)*
                    Ok(())
                }
            }

            // SAFETY: only the items borrow, and they are `Lift<'call>`.
            unsafe impl<'call, $($item: Lift<'call>),*> Lift<'call> for ($($item,)*) {}
        };
    };
}

tuples!([] A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7 I 8 J 9 K 10 L 11);
