//! Telling an instance what is about to happen to it, so that its sleepers can come out.

use std::ffi::c_void;

use crate::plugin::abi::{Fault, Outcome, notice};
use crate::plugin::boundary::failure::{Failure, conclude_unit};
use crate::plugin::handle::error::CANNOT_RESTART;

/// Something that is happening to an instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// A swap is waiting for the blocking and async calls to end. They can [`restart_call`].
    SwapWaiting,
    /// That swap has stopped waiting, and this version serves on. It may try again.
    SwapWithdrawn,
    /// This version has been replaced, unloaded or rejected, and is destroyed once its calls have
    /// ended. Stop its threads, and let its sleepers [`restart_call`]. No notice follows.
    Retiring,
}

/// Receives [`Notice`]s, one at a time, while calls may be running.
#[diagnostic::on_unimplemented(
    note = "implement `objsys::Lifecycle` for `{Self}`, or remove `+ Lifecycle`"
)]
pub trait Lifecycle {
    /// Should record the notice, wake whoever waits for it, and return.
    fn notify(&self, notice: Notice);

    /// Runs when a swap has got every call out, just before it [saves](crate::Transfer::save) the
    /// state. An object with a worker of its own waits here until the worker has done all that the
    /// calls gave it, so that those changes are saved too.
    ///
    /// Callers are paused meanwhile, so the worker must not call the object through a handle. Keep
    /// accepting work afterwards: if the swap fails, calls come again. A panic fails the swap.
    fn before_save(&self) {}
}

/// Leaves the current blocking or async method, and has the same call made again.
///
/// The call waits for any swap under way, and goes on in whichever version is then current. Its
/// caller sees only the final result, or `Unloaded`. So restart only a call that has had no effect
/// yet, or none that would be wrong twice. In a short method or a callback, this fails the call.
///
/// It leaves by unwinding, without running the panic hook. **Drop any `MutexGuard` first**, or the
/// mutex is poisoned. With `panic = "abort"`, it aborts.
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
