//! Values behind a pointer: strings, slices, vectors, boxes and references.

use std::ffi::c_void;
use std::{ptr, slice};

use super::{Failure, Lift, Owned, Scope, Type, Value, forms};
use crate::plugin::abi::{Outcome, Slice, SliceMut};
use crate::plugin::boundary::failure::{accept, conclude_unit};

/// Views `items` as an array of their raw type: in place if they are plain, else as a copy.
#[inline]
fn lend_items<T: Value>(items: &[T], scope: &Scope) -> Result<Slice, Failure> {
    if T::PLAIN {
        return Ok(Slice::new(items));
    }
    let raws = items.iter().map(|item| item.__lend(scope)).collect::<Result<Vec<_>, _>>()?;
    // SAFETY: raw types are `Copy`, so they have no destructors.
    let raws = unsafe { scope.park(raws, None) };
    Ok(Slice { ptr: raws.cast(), len: items.len() })
}

/// # Safety
///
/// As for [`Lift::lift`], with `raw` an array of views of `T`.
#[inline]
unsafe fn copy_items<'call, T: Lift<'call>>(
    raw: Slice,
    scope: &'call Scope,
) -> Result<Vec<T>, Failure> {
    // SAFETY: the caller's promise. A plain `T` is the same bytes as its raw type.
    unsafe {
        let raws = raw.items::<T::Raw>();
        let mut items = Vec::<T>::with_capacity(raws.len());
        if T::PLAIN {
            ptr::copy_nonoverlapping(raws.as_ptr().cast(), items.as_mut_ptr(), raws.len());
            items.set_len(raws.len());
        } else {
            for raw in raws {
                items.push(T::lift(raw, scope)?);
            }
        }
        Ok(items)
    }
}

/// # Safety
///
/// As for [`copy_items`], and the result is not used after `'call`.
#[inline]
unsafe fn borrow_items<'a, 'call: 'a, T: Lift<'call>>(
    raw: Slice,
    scope: &'call Scope,
) -> Result<&'a [T], Failure> {
    // SAFETY: the caller's promise. Copies borrow only from the view and from earlier parkings.
    unsafe { Ok(if T::PLAIN { raw.items() } else { &*scope.park(copy_items(raw, scope)?, None) }) }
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
        }

        // SAFETY: the result is a copy, or borrows for a lifetime that `'call` outlives.
        unsafe impl<$($borrow,)? 'call $(: $borrow)?, $($item: Lift<'call>)?> Lift<'call> for $ty {
            #[inline]
            unsafe fn lift(&$view: &$raw, $scope: &'call Scope) -> Result<Self, Failure> {
                // SAFETY: the caller's promise about the view.
                unsafe { $lift }
            }
        }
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
    |ptr| T::lift(&*ptr.cast(), scope).map(Box::new)
}

// SAFETY: the view is the slice itself, or a copy that is written back into it. `check_argument`
// refuses a `&mut` behind a `&`, so the lender's own access is exclusive.
unsafe impl<T: Owned> Value for &mut [T] {
    type Raw = SliceMut;
    const TYPE: &'static Type = &Type::Of(&forms::SLICE_MUT, &[T::TYPE]);

    #[inline]
    fn __lend(&self, scope: &Scope) -> Result<SliceMut, Failure> {
        // SAFETY: a reference and a pointer have the same layout. Reading the reference as a
        // pointer keeps its right to write, which reborrowing it through `&self` would lose.
        let items = unsafe { ptr::from_ref(self).cast::<*mut [T]>().read() };
        if T::PLAIN {
            return Ok(SliceMut {
                ptr: items.cast(),
                len: items.len(),
                write_back: None,
                origin: items.cast(),
            });
        }
        let copy = lend_items(self, scope)?;
        let origin = Origin { items, replaced: Vec::new() };
        Ok(SliceMut {
            ptr: copy.ptr.cast_mut(),
            len: copy.len,
            write_back: Some(store::<T>),
            // SAFETY: the items are `Owned`, so their destructors use nothing else.
            origin: unsafe { scope.park(vec![origin], None) }.cast(),
        })
    }
}

/// A lender's slice that has to be written back.
struct Origin<T> {
    items: *mut [T],
    /// The views point into the first items, and a call that restarts reads them again.
    replaced: Vec<Vec<T>>,
}

// SAFETY: the result borrows for a lifetime that `'call` outlives, and its items borrow nothing.
unsafe impl<'a, 'call: 'a, T: Owned> Lift<'call> for &'a mut [T] {
    #[inline]
    unsafe fn lift(raw: &SliceMut, scope: &'call Scope) -> Result<Self, Failure> {
        if raw.len == 0 {
            return Ok(&mut []);
        }
        // SAFETY: the caller's promise about the view, which nobody else uses during the call.
        unsafe {
            if T::PLAIN && raw.write_back.is_none() {
                return Ok(slice::from_raw_parts_mut(raw.ptr.cast(), raw.len));
            }
            let copy = copy_items(Slice { ptr: raw.ptr, len: raw.len }, scope)?;
            Ok(&mut *scope.park(copy, Some((send_back::<T>, *raw))))
        }
    }
}

/// The receiver's half of a write-back.
///
/// # Safety
///
/// `items` are `T`s that were copied from `to`, which is still lent.
unsafe fn send_back<T: Owned>(items: *mut [()], to: SliceMut) -> Result<(), Failure> {
    let scope = Scope::default();
    // SAFETY: the caller's promise. Without `write_back`, the lender's items are plain.
    unsafe {
        let changed = lend_items(&*(items as *const [T]), &scope)?;
        match to.write_back {
            Some(write_back) => _ = accept(write_back(to.origin, changed))?,
            None => ptr::copy_nonoverlapping(changed.ptr.cast::<T::Raw>(), to.ptr.cast(), to.len),
        }
    }
    Ok(())
}

/// The lender's half of a write-back. The items may come from C, so their strings are checked.
unsafe extern "C" fn store<T: Owned>(origin: *mut c_void, items: Slice) -> Outcome {
    conclude_unit(|| {
        // SAFETY: the ABI has the receiver pass `origin` and as many views as were lent.
        unsafe {
            let mut changed = copy_items::<T>(items, &Scope::checking_utf8(true))?;
            let origin = &mut *origin.cast::<Origin<T>>();
            (*origin.items).swap_with_slice(&mut changed);
            origin.replaced.push(changed);
        }
        Ok(())
    })
}
