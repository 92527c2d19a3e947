//! What the `this` of a raw function points to, and how a method borrows it.
//!
//! Locking is done entirely on the implementation's side, so it does not affect a method's key. A
//! method that takes `&mut self` is called in the same way as any other.

mod lock;
mod permit;
pub mod this_thread;

/// What the lock is built from. Its model in the tests has loom's versions of these.
mod sync {
    pub use std::sync::atomic::AtomicUsize;
    pub use std::sync::{Condvar, Mutex, MutexGuard};

    /// How often a thread tries again before it queues: first spinning, then yielding.
    pub const SPINS: u32 = 64;
    pub const YIELDS: u32 = 32;
}

use std::cell::UnsafeCell;
use std::ffi::c_void;
use std::marker::PhantomData;

pub use lock::{Lock, Mode};
pub use permit::Permit;

use crate::plugin::abi::{Method, Vtable};
use crate::plugin::boundary::call::vtable;
use crate::plugin::boundary::failure::Failure;

/// One layout of what `this` points to.
///
/// # Safety
///
/// `value` returns a pointer that may be borrowed as `mode` says: under the lock if there is one,
/// and otherwise at any time.
pub unsafe trait Instance {
    /// What implements the methods.
    type Value: ?Sized;

    /// # Safety
    ///
    /// `this` has this layout, and lives for `'a`.
    unsafe fn lock<'a>(this: *mut c_void) -> Option<&'a Lock>;

    /// # Safety
    ///
    /// `this` has this layout, and the caller has its lock, if any, in this mode.
    unsafe fn value(this: *mut c_void, mode: Mode) -> Result<*mut Self::Value, Failure>;
}

/// The vtable entries of an interface, including those that it inherits.
///
/// # Safety
///
/// Each function takes an instance with the layout `A`.
pub unsafe trait Entries<A: Instance> {
    const ENTRIES: &'static [Method];
}

/// A `Box<T>`, or a `Box<Locked<T>>` if the interface has a method that takes `&mut self`.
pub struct Boxed<T, const LOCKED: bool>(PhantomData<T>);

/// An instance with a lock. The value comes first, so a function that has sole access to the
/// instance can treat this as a plain `T`.
#[repr(C)]
pub struct Locked<T> {
    value: UnsafeCell<T>,
    lock: Lock,
}

// SAFETY: the lock allows either one `&mut T` or many `&T`, as in an `RwLock`.
unsafe impl<T: Send + Sync> Sync for Locked<T> {}

impl<T> Locked<T> {
    pub fn new(value: T) -> Self {
        Self { value: UnsafeCell::new(value), lock: Lock::default() }
    }
}

impl<T, const LOCKED: bool> Boxed<T, LOCKED> {
    pub const fn vtable(methods: &'static [Method]) -> Vtable {
        if LOCKED { vtable::<Locked<T>>(methods) } else { vtable::<T>(methods) }
    }
}

// SAFETY: both layouts begin with the `T`. Without a lock, it is only ever shared.
unsafe impl<T, const LOCKED: bool> Instance for Boxed<T, LOCKED> {
    type Value = T;

    #[inline(always)]
    unsafe fn lock<'a>(this: *mut c_void) -> Option<&'a Lock> {
        // SAFETY: the caller's promise.
        LOCKED.then(|| unsafe { &(*this.cast::<Locked<T>>()).lock })
    }

    #[inline(always)]
    unsafe fn value(this: *mut c_void, mode: Mode) -> Result<*mut T, Failure> {
        assert!(LOCKED || mode == Mode::Shared);
        Ok(this.cast())
    }
}

/// Runs a short or blocking method that takes `&self`.
///
/// # Safety
///
/// `this` is a live instance with the layout `A`.
#[inline(always)]
pub unsafe fn with_ref<A: Instance, R>(
    this: *mut c_void,
    method: impl FnOnce(&A::Value) -> R,
) -> Result<R, Failure> {
    // SAFETY: the caller's promise, and that of `Instance`.
    unsafe { with::<A, R>(this, Mode::Shared, |value| method(&*value)) }
}

/// Runs a short or blocking method that takes `&mut self`.
///
/// # Safety
///
/// As for [`with_ref`].
#[inline(always)]
pub unsafe fn with_mut<A: Instance, R>(
    this: *mut c_void,
    method: impl FnOnce(&mut A::Value) -> R,
) -> Result<R, Failure> {
    // SAFETY: the caller's promise, and that of `Instance`.
    unsafe { with::<A, R>(this, Mode::Exclusive, |value| method(&mut *value)) }
}

/// # Safety
///
/// As for [`with_ref`].
#[inline(always)]
unsafe fn with<A: Instance, R>(
    this: *mut c_void,
    mode: Mode,
    method: impl FnOnce(*mut A::Value) -> R,
) -> Result<R, Failure> {
    // SAFETY: the caller's promise, and the value is asked for under the lock if there is one.
    unsafe {
        match A::lock(this) {
            None => Ok(method(A::value(this, mode)?)),
            Some(lock) => lock.with(mode, || Ok(method(A::value(this, mode)?)))?,
        }
    }
}
