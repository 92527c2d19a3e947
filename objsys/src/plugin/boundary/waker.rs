//! Wakers cross as objects. So a waker that is kept has a hold on the library that its vtable
//! points into.

use std::ffi::c_void;
use std::mem::{ManuallyDrop, transmute};
use std::ptr;
use std::sync::OnceLock;
use std::task::{RawWaker, RawWakerVTable, Waker};

use super::call::vtable;
use super::failure::{Failure, accept, catch, conclude_unit};
use super::shared::Reference;
use crate::plugin::abi::{
    Function, Handle, Kind, LentWaker, Method, Outcome, Reply, Vtable, WAKE, function,
};

type Wake = unsafe extern "C" fn(*mut c_void, *mut Reply) -> Outcome;

/// An async call's latest waker, and the object that was made from it. It is empty until such an
/// object is needed.
#[derive(Default)]
pub struct LastWaker(OnceLock<(Waker, Reference)>);

/// Lends a waker for one poll, and makes an object of it only on demand.
#[repr(C)]
pub struct Lender<'a> {
    head: LentWaker,
    waker: &'a Waker,
    last: &'a LastWaker,
}

impl LastWaker {
    #[inline]
    pub fn lend<'a>(&'a mut self, waker: &'a Waker) -> Lender<'a> {
        if self.0.get().is_some_and(|(last, _)| !last.will_wake(waker)) {
            self.0.take();
        }
        self.lend_first(waker)
    }

    /// [`lend`](Self::lend), for a call that has had no other waker.
    #[inline]
    pub fn lend_first<'a>(&'a self, waker: &'a Waker) -> Lender<'a> {
        unsafe extern "C" fn wake(lent: *const LentWaker) {
            // SAFETY: only a `Lender` has this function, and the ABI calls it during the poll.
            let waker = unsafe { &*lent.cast::<Lender<'_>>() }.waker;
            // A panic has been through the panic hook, and waking has no result.
            _ = catch(|| {
                waker.wake_by_ref();
                Ok(())
            });
        }
        unsafe extern "C" fn keep(lent: *const LentWaker) -> *const Handle {
            // SAFETY: as in `wake`.
            let exported = unsafe { &*lent.cast::<Lender<'_>>() }.exported();
            exported.map_or(ptr::null(), |it| ManuallyDrop::new(it.clone()).as_ptr())
        }
        Lender { head: LentWaker { wake, keep }, waker, last: self }
    }
}

impl Lender<'_> {
    #[inline]
    pub fn as_ptr(&self) -> *const LentWaker {
        ptr::from_ref(self).cast()
    }

    /// The waker as an object. It fails if cloning the waker panics.
    pub fn exported(&self) -> Result<&Reference, Failure> {
        let new = || (self.waker.clone(), export(self.waker.clone()));
        catch(|| Ok(&self.last.0.get_or_init(new).1))
    }
}

/// Makes an object of one of this image's wakers.
fn export(waker: Waker) -> Reference {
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

/// Like [`borrow`], for a waker that is only lent.
///
/// # Safety
///
/// `lent` outlives the result.
#[inline]
pub unsafe fn borrow_lent(lent: *const LentWaker) -> ManuallyDrop<Waker> {
    unsafe fn keep(lent: *const ()) -> RawWaker {
        let lent = lent.cast::<LentWaker>();
        // SAFETY: the waker being cloned is borrowed for no longer than `lent` lives.
        let handle = unsafe { ((*lent).keep)(lent) };
        assert!(!handle.is_null(), "the caller's waker could not be cloned");
        RawWaker::new(handle.cast(), &IMPORTED)
    }
    unsafe fn wake(lent: *const ()) {
        // SAFETY: as in `keep`.
        unsafe { ((*lent.cast::<LentWaker>()).wake)(lent.cast()) }
    }
    // Nobody owns a waker with this table, so only `clone` and `wake_by_ref` are ever called.
    static LENT: RawWakerVTable = RawWakerVTable::new(keep, wake, wake, drop);
    // SAFETY: the caller's promise is what those functions rely on.
    ManuallyDrop::new(unsafe { Waker::new(lent.cast(), &LENT) })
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
