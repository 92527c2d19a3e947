//! Wakers cross as objects, so one that is kept holds the library that its vtable points into.

use std::ffi::c_void;
use std::mem::{ManuallyDrop, transmute};
use std::ptr;
use std::task::{RawWaker, RawWakerVTable, Waker};

use super::call::vtable;
use super::failure::{accept, conclude_unit};
use super::shared::Reference;
use crate::plugin::abi::{Function, Handle, Kind, Method, Outcome, Reply, Vtable, WAKE, function};

type Wake = unsafe extern "C" fn(*mut c_void, *mut Reply) -> Outcome;

/// Makes an object of one of this image's wakers.
pub fn export(waker: Waker) -> Reference {
    unsafe extern "C" fn wake(this: *mut c_void, _: *mut Reply) -> Outcome {
        conclude_unit(|| {
            // SAFETY: this function is only in the vtable of a `Box<Waker>`.
            unsafe { (*this.cast::<Waker>()).wake_by_ref() };
            Ok(())
        })
    }
    // SAFETY: it is a function.
    const FUNCTION: Function = unsafe { function(wake as Wake as *const ()) };
    const VTABLE: &Vtable = &vtable::<Waker>(&[Method { key: WAKE, function: FUNCTION }]);
    // SAFETY: the vtable is for a `Box<Waker>`.
    unsafe { Reference::share(waker, VTABLE) }
}

/// Views an exported waker as one of this image's.
///
/// # Safety
///
/// `handle` is a waker, and outlives the result. Clones of the result count their own references.
pub unsafe fn borrow(handle: *const Handle) -> ManuallyDrop<Waker> {
    // SAFETY: the caller's promise is what the functions below rely on.
    ManuallyDrop::new(unsafe { Waker::new(handle.cast(), &IMPORTED) })
}

static IMPORTED: RawWakerVTable = RawWakerVTable::new(clone, wake, wake_by_ref, release);

unsafe fn clone(handle: *const ()) -> RawWaker {
    // SAFETY: the waker being cloned keeps the handle alive.
    std::mem::forget(unsafe { Reference::retain(handle.cast()) });
    RawWaker::new(handle, &IMPORTED)
}

unsafe fn wake(handle: *const ()) {
    // SAFETY: `wake` is `wake_by_ref` and then `drop`.
    unsafe {
        wake_by_ref(handle);
        release(handle);
    }
}

unsafe fn wake_by_ref(handle: *const ()) {
    // SAFETY: the waker's reference is only borrowed, and the key tells the function's type.
    unsafe {
        let waker = ManuallyDrop::new(Reference::from_raw(handle.cast()));
        // A waker that panics has been through the panic hook, and waking has no result.
        _ = waker.call("wake", Kind::Short, |object| match object.find(WAKE) {
            Some(wake) => accept(transmute::<Function, Wake>(wake)(object.this, ptr::null_mut())),
            None => Ok(0),
        });
    }
}

unsafe fn release(handle: *const ()) {
    // SAFETY: every waker that is dropped came from `clone`, and owns a reference.
    drop(unsafe { Reference::from_raw(handle.cast()) });
}
