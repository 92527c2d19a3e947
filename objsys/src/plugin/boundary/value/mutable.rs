//! Exclusive borrows. Plain data is lent in place. Anything else is copied, and written back.

use std::ffi::c_void;
use std::ptr;

use super::rules::check_argument;
use super::sequence::{copy_items, lend_items, park_items};
use super::{Failure, Lift, Scope, Type, Value, forms, rows};
use crate::plugin::abi::{Outcome, Slice, SliceMut};
use crate::plugin::boundary::failure::{accept, conclude_unit};

/// Reads the pointer inside a `&mut`. The result may be written through, which a pointer from a
/// reborrow through `&` may not.
#[inline(always)]
pub fn pointer_in<T: ?Sized>(borrow: &&mut T) -> *mut T {
    // SAFETY: a reference and a pointer have the same layout.
    unsafe { ptr::from_ref(borrow).cast::<*mut T>().read() }
}

// SAFETY: the view is the slice itself, or a copy that is written back into it.
unsafe impl<T: Value> Value for &mut [T] {
    type Raw = SliceMut;
    const TYPE: &'static Type = &Type::Of(&forms::SLICE_MUT, &[T::TYPE]);

    #[inline]
    fn __lend(&self, scope: &Scope) -> Result<SliceMut, Failure> {
        const { check_argument(Self::TYPE) };
        // SAFETY: `check_argument` refuses a `&mut` behind a `&`, so the lender's own access is
        // exclusive. It also refuses items that borrow, unless they are rows.
        unsafe { T::__lend_mut(pointer_in(self), scope) }
    }

    #[inline]
    unsafe fn __lift(raw: &SliceMut, scope: &Scope) -> Result<Self, Failure> {
        if raw.len == 0 {
            return Ok(&mut []);
        }
        // SAFETY: the caller's promise about the view, which nobody else uses during the call.
        unsafe { Ok(&mut *T::__lift_mut(raw, scope)?) }
    }

    unsafe fn __lend_mut(items: *mut [Self], scope: &Scope) -> Result<SliceMut, Failure> {
        // SAFETY: the caller's promise.
        unsafe { rows::lend(items, scope) }
    }

    unsafe fn __lift_mut(raw: &SliceMut, scope: &Scope) -> Result<*mut [Self], Failure> {
        // SAFETY: the caller's promise.
        unsafe { rows::lift(raw, scope) }
    }
}

// SAFETY: the result and its items borrow for lifetimes that `'call` outlives.
unsafe impl<'a, 'call: 'a, T: Lift<'call>> Lift<'call> for &'a mut [T] {}

// SAFETY: the view is that of a slice with one item.
unsafe impl<T: Value> Value for &mut T {
    type Raw = SliceMut;
    const TYPE: &'static Type = &Type::Of(&forms::REF_MUT, &[T::TYPE]);

    #[inline]
    fn __lend(&self, scope: &Scope) -> Result<SliceMut, Failure> {
        const { check_argument(Self::TYPE) };
        // SAFETY: as for a slice.
        unsafe { T::__lend_mut(ptr::slice_from_raw_parts_mut(pointer_in(self), 1), scope) }
    }

    #[inline]
    unsafe fn __lift(raw: &SliceMut, scope: &Scope) -> Result<Self, Failure> {
        if raw.len != 1 {
            return Err(Failure::failed("the view of a `&mut T` must have exactly one item"));
        }
        // SAFETY: as for a slice.
        unsafe { Ok(&mut *T::__lift_mut(raw, scope)?.cast()) }
    }
}

// SAFETY: as for a slice.
unsafe impl<'a, 'call: 'a, T: Lift<'call>> Lift<'call> for &'a mut T {}

/// A lender's slice that has to be written back.
struct LentSlice<T> {
    items: *mut [T],
    /// The items that write-backs have replaced. They must stay alive, because the views point into
    /// the original items, and a call that restarts reads those views again.
    replaced: Vec<Vec<T>>,
    /// How many added fields of extensible structs the items have.
    added_fields: usize,
}

/// # Safety
///
/// As for [`Value::__lend_mut`], and the items borrow nothing.
#[inline]
pub unsafe fn lend<T: Value>(items: *mut [T], scope: &Scope) -> Result<SliceMut, Failure> {
    let len = items.len();
    if T::PLAIN {
        return Ok(SliceMut { ptr: items.cast(), len, write_back: None, origin: items.cast() });
    }
    // SAFETY: the caller's promise, by which the items' destructors use nothing else.
    unsafe {
        let before = scope.growth.lent.get();
        let ptr = lend_items(&*items, scope)?.ptr.cast_mut();
        let added_fields = scope.growth.lent.get() - before;
        let origin = LentSlice { items, replaced: Vec::new(), added_fields };
        let origin = scope.park(origin).cast();
        Ok(SliceMut { ptr, len, write_back: Some(store::<T>), origin })
    }
}

/// # Safety
///
/// As for [`Value::__lift_mut`].
#[inline]
pub unsafe fn lift<T: Value>(raw: &SliceMut, scope: &Scope) -> Result<*mut [T], Failure> {
    // SAFETY: the caller's promise.
    unsafe {
        if T::PLAIN && raw.write_back.is_none() {
            return Ok(ptr::slice_from_raw_parts_mut(raw.ptr.cast(), raw.len));
        }
        let before = scope.growth.others.get();
        let views = Slice { ptr: raw.ptr, len: raw.len };
        let copy = park_items(views, scope, Some((send_back::<T>, *raw)))?;
        if scope.growth.others.get() != before {
            return Err(would_erase("a variant"));
        }
        Ok(copy)
    }
}

/// The receiver's half of a write-back.
///
/// # Safety
///
/// `items` are `T`s that were copied from `to`, which is still lent.
unsafe fn send_back<T: Value>(items: *mut [()], to: SliceMut) -> Result<(), Failure> {
    let scope = Scope::default();
    // SAFETY: the caller's promise.
    unsafe { hand_back::<T::Raw>(lend_items(&*(items as *const [T]), &scope)?, to) }
}

/// Gives the lender of `to` new views.
///
/// # Safety
///
/// `to` is still lent, and both it and `changed` have the same number of `R`s.
pub unsafe fn hand_back<R>(changed: Slice, to: SliceMut) -> Result<(), Failure> {
    // SAFETY: the caller's promise. Without `write_back`, the views are the lender's own items.
    unsafe {
        match to.write_back {
            Some(write_back) => _ = accept(write_back(to.origin, changed))?,
            None => ptr::copy_nonoverlapping(changed.ptr.cast::<R>(), to.ptr.cast(), to.len),
        }
    }
    Ok(())
}

/// The lender's half of a write-back. The items may come from C, so their strings are checked.
unsafe extern "C" fn store<T: Value>(origin: *mut c_void, items: Slice) -> Outcome {
    conclude_unit(|| {
        // SAFETY: the ABI has the receiver pass `origin` and as many views as were lent. `lend` was
        // promised that a `T` borrows nothing, so it may outlive this scope.
        unsafe {
            let scope = Scope::checking_utf8(true);
            let mut changed = copy_items::<T>(items, &scope)?;
            let origin = &mut *origin.cast::<LentSlice<T>>();
            // Unsent fields can be kept only for a single item. With several items, the receiver
            // may have reordered them, so there is no way to tell which old item belongs to which
            // new one.
            let mut keep_unsent = || match (&mut changed[..], &mut *origin.items) {
                ([new], [old]) => new.__keep_unsent(old, &*items.ptr.cast()),
                _ => 0,
            };
            let kept = keep_unsent();
            if scope.growth.defaults.get().min(origin.added_fields) > kept {
                keep_unsent();
                return Err(would_erase("a field"));
            }
            (*origin.items).swap_with_slice(&mut changed);
            origin.replaced.push(changed);
        }
        Ok(())
    })
}

#[cold]
fn would_erase(member: &str) -> Failure {
    Failure::failed(format!(
        "a `&mut` argument has {member} that was added after its receiver was built, \
         and writing the argument back would erase it"
    ))
}
