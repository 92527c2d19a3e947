//! Replacements for the C library's functions that install signal handlers.
//!
//! Code that installs a handler often saves the previous handler, to call it or to restore it
//! later. If the previous handler belongs to an earlier version of a library, the kernel no longer
//! lists it, but it can still run.

use std::ffi::c_int;
use std::sync::Arc;

use super::module;
use super::process::{self, Action, Handler};
use crate::image::Image;

/// The replacement for the import `name`, if it has one.
pub(super) fn replacement(name: &str) -> Option<*const ()> {
    /// Replaces a function that has the signature of `signal`.
    macro_rules! like_signal {
        ($original:path) => {{
            unsafe extern "C" fn install(signal: c_int, handler: Handler) -> Handler {
                note_takeover(signal, handler);
                // SAFETY: the caller's own arguments.
                unsafe { $original(signal, handler) }
            }
            install as *const ()
        }};
    }
    Some(match name {
        "sigaction" => set_action as *const (),
        "signal" | "bsd_signal" => like_signal!(process::signal),
        "sysv_signal" | "__sysv_signal" => like_signal!(process::sysv_signal),
        "sigset" => like_signal!(process::sigset),
        _ => return None,
    })
}

unsafe extern "C" fn set_action(signal: c_int, new: *const Action, old: *mut Action) -> c_int {
    // SAFETY: the caller passes null or an action.
    if let Some(new) = unsafe { new.as_ref() } {
        note_takeover(signal, new.sa_sigaction);
    }
    // SAFETY: the caller's own arguments.
    unsafe { process::sigaction(signal, new, old) }
}

/// If `new` replaces a handler of another library, records that on the other library. The calls
/// that are usual in a signal handler or a forked child, which reset the signal or install the same
/// handler again, return before any library is looked up.
fn note_takeover(signal: c_int, new: Handler) {
    if process::is_function(new)
        && let Some(old) = process::handler_of(signal).filter(|&old| old != new)
        && let Some(loser) = module::find(old)
        && module::find(new).is_some_and(|taker| !Arc::ptr_eq(&taker, &loser))
    {
        loser.tracking.lost_signal.get_or_init(|| signal);
    }
}

/// Why a signal could still run the code of `image`, if one could.
pub(super) fn reason_to_stay(image: &Image) -> Option<String> {
    // `note_takeover` marks the library before the new handler is installed. So by checking the
    // installed handlers first and the mark second, this cannot miss both.
    if let Some(signal) = process::signal_handled_in(&image.extent()?) {
        return Some(format!("it left a handler installed for signal {signal}"));
    }
    let signal = image.tracking.lost_signal.get()?;
    Some(format!(
        "another library took over signal {signal}, and may still call or restore its handler"
    ))
}
