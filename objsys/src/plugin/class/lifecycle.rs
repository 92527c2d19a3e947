//! Tells an instance what is about to happen to it, so that it can end calls that are sleeping.

use std::ffi::c_void;

use crate::plugin::abi::{Fault, Outcome, notice};
use crate::plugin::boundary::failure::{Failure, conclude_unit};
use crate::plugin::handle::error::CANNOT_RESTART;

/// Something that is happening to an instance.
///
/// ```
/// use objsys::Notice;
///
/// /// Whether calls that are sleeping should wake up and restart.
/// fn should_wake(notice: Notice) -> bool {
///     matches!(notice, Notice::SwapWaiting | Notice::Retiring)
/// }
/// assert!(!should_wake(Notice::SwapWithdrawn));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// A swap is waiting for the blocking and async calls to end. They can end early with
    /// [`restart_call`].
    SwapWaiting,
    /// The swap has stopped waiting, and this version keeps serving. The swap may try again later.
    SwapWithdrawn,
    /// This version has been replaced, unloaded or rejected, and will be destroyed once its calls
    /// have ended. Stop its threads, and wake its sleeping calls so that they can [`restart_call`].
    /// This is the last notice.
    Retiring,
}

/// Lets an instance receive [`Notice`]s. They arrive one at a time, and calls may be running
/// meanwhile.
///
/// ```
/// use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
///
/// use objsys::{Lifecycle, Notice};
///
/// /// Its background thread runs until `stop` is set.
/// #[derive(Default)]
/// struct Poller {
///     stop: AtomicBool,
/// }
///
/// impl Lifecycle for Poller {
///     fn notify(&self, notice: Notice) {
///         if notice == Notice::Retiring {
///             self.stop.store(true, Relaxed);
///         }
///     }
/// }
///
/// let poller = Poller::default();
/// poller.notify(Notice::Retiring);
/// assert!(poller.stop.load(Relaxed));
/// ```
#[diagnostic::on_unimplemented(
    note = "implement `objsys::Lifecycle` for `{Self}`, or remove `+ Lifecycle`"
)]
pub trait Lifecycle {
    /// Receives a notice. It should record the notice, wake any thread that waits for it, and
    /// return promptly.
    fn notify(&self, notice: Notice);

    /// Runs during a swap, after every call has ended and just before the state is
    /// [saved](crate::Transfer::save). If the object has a worker thread of its own, wait here
    /// until the worker has finished the work that calls gave it, so that those changes are saved
    /// too.
    ///
    /// Callers are paused meanwhile, so the worker must not call the object through a handle. Keep
    /// accepting work afterwards, because calls resume if the swap fails. A panic here fails the
    /// swap.
    fn before_save(&self) {}
}

/// Leaves the current blocking or async method, and makes objsys repeat the same call.
///
/// The repeated call waits for any swap that is under way, and then runs in whichever version is
/// current. The caller sees only the final result, or `Unloaded`. So restart a call only if it has
/// had no effect yet, or if its effects are safe to repeat. In a short method or a callback, this
/// function fails the call instead.
///
/// ```
/// # use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
/// #[objsys::interface]
/// trait Queue {
///     #[blocking]
///     fn pop(&self) -> u32;
/// }
///
/// struct Jobs {
///     /// Set when a notice has woken the call.
///     woken: AtomicBool,
/// }
///
/// impl Queue for Jobs {
///     fn pop(&self) -> u32 {
///         if self.woken.swap(false, Relaxed) {
///             objsys::restart_call();
///         }
///         7
///     }
/// }
///
/// let registry = objsys::Registry::new();
/// let class = objsys::HostClass::new::<dyn Queue>(|| Jobs { woken: true.into() });
/// assert_eq!(registry.load::<dyn Queue>("jobs", class)?.pop()?, 7);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Panics
///
/// This function leaves by unwinding, without running the panic hook. **Drop any `MutexGuard`
/// first**, or the mutex is poisoned. With `panic = "abort"`, it aborts the process.
pub fn restart_call() -> ! {
    Failure::new(Fault::RESTART, CANNOT_RESTART).unwind()
}

/// # Safety
///
/// `this` is a live `T`.
pub unsafe extern "C" fn notify<T: Lifecycle>(this: *mut c_void, notice: u32) -> Outcome {
    conclude_unit(|| {
        // SAFETY: the caller's promise.
        let this = unsafe { &*this.cast::<T>() };
        match notice {
            notice::SWAP_WAITING => this.notify(Notice::SwapWaiting),
            notice::SWAP_WITHDRAWN => this.notify(Notice::SwapWithdrawn),
            notice::RETIRING => this.notify(Notice::Retiring),
            notice::BEFORE_SAVE => this.before_save(),
            _ => {}
        }
        Ok(())
    })
}
