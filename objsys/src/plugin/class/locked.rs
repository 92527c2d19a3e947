//! A class's raw functions, for instances that may have a lock.
//!
//! Each function here wraps the function of the same name in a sibling module, which takes a `T`
//! without a lock. Restoring needs no wrapper, because nothing else can reach the instance yet.

use std::ffi::c_void;
use std::ptr;

use super::construct::{self, ByDefault, Construct};
use super::lifecycle::{self, Lifecycle};
use super::transfer::{self, Transfer};
use crate::plugin::abi::{Creation, Outcome, Reply, notice};
use crate::plugin::boundary::failure::{accept, conclude, conclude_unit};
use crate::plugin::boundary::instance::{Boxed, Instance, Locked, with_ref};

/// Gives a new instance its lock, if it needs one.
///
/// # Safety
///
/// `created` is either a fault, or the address of a `Box<T>` that this function may take over.
pub unsafe fn add_lock<T>(created: Outcome, is_locked: bool) -> Outcome {
    if !is_locked || !created.fault.is_null() {
        return created;
    }
    // SAFETY: the caller's promise.
    let value =
        unsafe { Box::<T>::from_raw(ptr::with_exposed_provenance_mut(created.word as usize)) };
    construct::create(|| Ok(Locked::new(*value)))
}

/// # Safety
///
/// `creation` is as the ABI describes it.
pub unsafe extern "C" fn construct<T: Construct, const LOCKED: bool>(
    creation: *const Creation,
) -> Outcome {
    // SAFETY: the caller's promise, and that function boxes a `T`.
    unsafe { add_lock::<T>(construct::construct::<T>(creation), LOCKED) }
}

pub extern "C" fn construct_default<T: ByDefault, const LOCKED: bool>(
    creation: *const Creation,
) -> Outcome {
    // SAFETY: that function boxes a `T`.
    unsafe { add_lock::<T>(construct::construct_default::<T>(creation), LOCKED) }
}

/// Runs a raw function under the instance's read lock, as a `&self` method would run.
///
/// # Safety
///
/// `this` is a live instance with this layout.
unsafe fn shared<T, const LOCKED: bool>(
    this: *mut c_void,
    run: impl FnOnce() -> Outcome,
) -> Outcome {
    // SAFETY: the caller's promise.
    let outcome = unsafe { with_ref::<Boxed<T, LOCKED>, _>(this, |_| run()) };
    outcome.unwrap_or_else(|failure| conclude(|| Err(failure)))
}

/// # Safety
///
/// `this` is a live instance with this layout, and `reply` is what the wrapped function expects.
pub unsafe extern "C" fn save<T: Transfer, const LOCKED: bool>(
    this: *mut c_void,
    reply: *mut Reply,
) -> Outcome {
    // SAFETY: the caller's promises.
    unsafe { shared::<T, LOCKED>(this, || transfer::save::<T>(this, reply)) }
}

/// # Safety
///
/// As for [`save`].
pub unsafe extern "C" fn save_exact<T: Transfer, const LOCKED: bool>(
    this: *mut c_void,
    reply: *mut Reply,
) -> Outcome {
    // SAFETY: the caller's promises.
    unsafe { shared::<T, LOCKED>(this, || transfer::save_exact::<T>(this, reply)) }
}

/// Delivers a notice. If the instance's lock is taken, the notice is delivered later rather than
/// waited for, because a wait could make a swap overrun its deadline.
///
/// # Safety
///
/// `this` is a live instance with this layout.
pub unsafe extern "C" fn notify<T: Lifecycle + 'static, const LOCKED: bool>(
    this: *mut c_void,
    notice: u32,
) -> Outcome {
    let address = this.expose_provenance();
    // SAFETY: the caller's promise. The closure runs under the instance's lock, if there is one. So
    // it runs before this call or another call to the same instance ends, and the instance is still
    // alive.
    let deliver = move || unsafe {
        lifecycle::notify::<T>(ptr::with_exposed_provenance_mut(address), notice)
    };
    // SAFETY: the caller's promise.
    match unsafe { Boxed::<T, LOCKED>::lock(this) } {
        // No call is running at this point, so the lock is free, and the swap needs the outcome.
        // SAFETY: the caller's promise.
        Some(_) if notice == notice::BEFORE_SAVE => unsafe { shared::<T, LOCKED>(this, deliver) },
        Some(lock) => {
            // SAFETY: this image made the outcome. It can be ignored, because the panic hook has
            // already reported any panic.
            let later = move || _ = unsafe { accept(deliver()) };
            lock.now_or_later(deliver, later).unwrap_or_else(|| conclude_unit(|| Ok(())))
        }
        None => deliver(),
    }
}
