//! Exit handlers and signal handlers.

use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::{mem, ptr};

pub(crate) use libc::{sigaction, sighandler_t as Handler, signal};

use super::thread::Destructor;

pub(crate) type Action = libc::sigaction;

unsafe extern "C" {
    /// Calls `run(argument)` at exit, or sooner if the library that `dso` names is closed.
    #[link_name = "__cxa_atexit"]
    pub(crate) fn at_exit_or_close(
        run: Destructor,
        argument: *mut c_void,
        dso: *mut c_void,
    ) -> c_int;

    pub(crate) fn sysv_signal(signal: c_int, handler: Handler) -> Handler;
    pub(crate) fn sigset(signal: c_int, handler: Handler) -> Handler;
}

/// Calls `run` at exit, before any library's `.fini_array`.
pub(crate) fn at_exit(run: extern "C" fn()) {
    // SAFETY: `run` is safe to call at any time.
    unsafe { libc::atexit(run) };
}

/// Whether `handler` is an address, and not `SIG_DFL`, `SIG_IGN` or `SIG_HOLD`.
pub(crate) fn is_function(handler: Handler) -> bool {
    const SIG_HOLD: Handler = 2;
    !matches!(handler, libc::SIG_DFL | libc::SIG_IGN | SIG_HOLD)
}

/// The function that handles `signal`, if one does.
pub(crate) fn handler_of(signal: c_int) -> Option<Handler> {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only reads.
    unsafe {
        let mut action: Action = mem::zeroed();
        (sigaction(signal, ptr::null(), &mut action) == 0 && is_function(action.sa_sigaction))
            .then_some(action.sa_sigaction)
    }
}

/// A signal whose handler lies in `code`.
pub(crate) fn signal_handled_in(code: &Range<usize>) -> Option<c_int> {
    (1..=libc::SIGRTMAX()).find(|&signal| handler_of(signal).is_some_and(|it| code.contains(&it)))
}
