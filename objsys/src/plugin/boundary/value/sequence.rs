//! Values behind a pointer: strings, slices, vectors, boxes and references.

use std::ffi::c_void;
use std::slice;

use super::converted::Inline;
use super::record::lift_each;
use super::{Failure, Lift, Scope, Type, Value, forms};
use crate::plugin::abi::{Slice, SliceMut};
use crate::plugin::boundary::scope::WriteBack;

/// Views `items` as an array of their raw type: in place if they are plain, else as a copy.
#[inline]
pub fn lend_items<T: Value>(items: &[T], scope: &Scope) -> Result<Slice, Failure> {
    if T::PLAIN { Ok(Slice::new(items)) } else { lend_each(items.iter().map(Inline), scope) }
}

/// Makes an array of the views of `items`, in the scope. The items are [`Inline`]s, or tuples of
/// them.
#[inline]
pub fn lend_each<T: Value>(
    items: impl ExactSizeIterator<Item = T>,
    scope: &Scope,
) -> Result<Slice, Failure> {
    let room = scope.room::<T::Raw>(items.len());
    let mut len = 0;
    for item in items.take(room.len()) {
        // SAFETY: there is room for this view. Views are `Copy`, so they need no dropping.
        unsafe { item.__lend_into(scope, room.cast::<T::Raw>().add(len))? };
        len += 1;
    }
    Ok(Slice { ptr: room.cast(), len })
}

/// Copies an array of views into the scope.
///
/// # Safety
///
/// As for [`copy_items`]. The view outlives the scope, and `write_back` is for these items.
#[inline]
pub unsafe fn park_items<T: Value>(
    raw: Slice,
    scope: &Scope,
    write_back: Option<(WriteBack, SliceMut)>,
) -> Result<*mut [T], Failure> {
    let items = scope.room::<T>(raw.len);
    // SAFETY: the caller's promise. The copies borrow only from the view, and from values that were
    // parked in the scope before them.
    unsafe {
        lift_each::<T>(raw.items(), scope, items.cast())?;
        scope.adopt(items, write_back);
    }
    Ok(items)
}

/// # Safety
///
/// As for [`Value::__lift`], with `raw` an array of views of `T`.
#[inline]
pub unsafe fn copy_items<T: Value>(raw: Slice, scope: &Scope) -> Result<Vec<T>, Failure> {
    let mut items = Vec::<T>::with_capacity(raw.len);
    // SAFETY: the caller's promise, and there is room for every item.
    unsafe {
        lift_each::<T>(raw.items(), scope, items.as_mut_ptr())?;
        items.set_len(raw.len);
    }
    Ok(items)
}

/// # Safety
///
/// As for [`Value::__lift`], with `raw` the address of a view of `T`.
#[inline]
unsafe fn copy_boxed<T: Value>(raw: *const c_void, scope: &Scope) -> Result<Box<T>, Failure> {
    let mut item = Box::<T>::new_uninit();
    // SAFETY: the caller's promise, and the box is filled before it is used.
    unsafe {
        T::__lift_into(&*raw.cast(), scope, item.as_mut_ptr())?;
        Ok(item.assume_init())
    }
}

/// # Safety
///
/// As for [`copy_items`], and the view and the scope outlive `'a`.
#[inline]
unsafe fn borrow_items<'a, T: Value>(raw: Slice, scope: &Scope) -> Result<&'a [T], Failure> {
    // SAFETY: the caller's promise.
    unsafe { Ok(if T::PLAIN { raw.items() } else { &*park_items(raw, scope, None)? }) }
}

/// # Safety
///
/// `raw` is text that is valid for `'a`, and is UTF-8 unless `scope` checks that.
#[inline]
unsafe fn borrow_text<'a>(raw: Slice, scope: &Scope) -> Result<&'a str, Failure> {
    // SAFETY: the caller's promise.
    unsafe {
        if !scope.checks_utf8() {
            return Ok(str::from_utf8_unchecked(raw.items()));
        }
        str::from_utf8(raw.items()).map_err(|error| Failure::failed(format!("bad string: {error}")))
    }
}

/// Implements both traits, given the type's description and the two conversions.
macro_rules! pointer {
    (impl<$($borrow:lifetime)?, $($item:ident)?> $ty:ty as $raw:ty = $description:expr;
     |$this:ident, $scope:ident| $lend:expr; |$view:ident| $lift:expr) => {
        // SAFETY: the view points into the value or the scope, and has the ABI's layout.
        unsafe impl<$($borrow,)? $($item: Value)?> Value for $ty {
            type Raw = $raw;
            const TYPE: &'static Type = &$description;

            #[inline]
            fn __lend(&self, $scope: &Scope) -> Result<$raw, Failure> {
                let $this = self;
                $lend
            }

            #[inline]
            unsafe fn __lift(&$view: &$raw, $scope: &Scope) -> Result<Self, Failure> {
                // SAFETY: the caller's promise about the view.
                unsafe { $lift }
            }
        }

        // SAFETY: the result is a copy, or borrows for a lifetime that `'call` outlives.
        unsafe impl<$($borrow,)? 'call $(: $borrow)?, $($item: Lift<'call>)?> Lift<'call> for $ty {}
    };
}

pointer! {
    impl<'a,> &'a str as Slice = Type::Of(&forms::STR, &[]);
    |text, scope| lend_items(text.as_bytes(), scope);
    |raw| borrow_text(raw, scope)
}

pointer! {
    impl<,> String as Slice = Type::Of(&forms::STRING, &[]);
    |text, scope| lend_items(text.as_bytes(), scope);
    |raw| borrow_text(raw, scope).map(str::to_owned)
}

pointer! {
    impl<'a, T> &'a [T] as Slice = Type::Of(&forms::SLICE, &[T::TYPE]);
    |items, scope| lend_items(items, scope);
    |raw| borrow_items(raw, scope)
}

pointer! {
    impl<, T> Vec<T> as Slice = Type::Of(&forms::VEC, &[T::TYPE]);
    |items, scope| lend_items(items, scope);
    |raw| copy_items(raw, scope)
}

pointer! {
    impl<'a, T> &'a T as *const c_void = Type::Of(&forms::REF, &[T::TYPE]);
    |item, scope| Ok(lend_items(slice::from_ref(*item), scope)?.ptr);
    |ptr| Ok(&borrow_items(Slice { ptr, len: 1 }, scope)?[0])
}

pointer! {
    impl<, T> Box<T> as *const c_void = Type::Of(&forms::BOX, &[T::TYPE]);
    |item, scope| Ok(lend_items(slice::from_ref(&**item), scope)?.ptr);
    |ptr| copy_boxed(ptr, scope)
}
