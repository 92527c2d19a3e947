//! Whether the process is privileged, and whether it is exiting.

use std::env;
use std::ffi::OsString;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// Set once `exit` has begun to destroy libraries' statics. No other data depends on this flag, so
/// it needs no ordering.
static EXITING: AtomicBool = AtomicBool::new(false);

pub(crate) fn is_exiting() -> bool {
    EXITING.load(Relaxed)
}

pub(crate) extern "C" fn note_exit() {
    EXITING.store(true, Relaxed);
}

/// Makes `exit` call [`note_exit`] before any of the exit handlers that are registered so far.
pub(crate) fn watch_for_exit() {
    // SAFETY: the function is safe to call at any time.
    unsafe { libc::atexit(note_exit) };
}

/// Reads an environment variable. Returns `None` if the process has more privileges than the user
/// who started it, as a setuid program does.
pub(crate) fn trusted_variable(name: &str) -> Option<OsString> {
    // SAFETY: neither call has preconditions.
    let has_more_rights = unsafe {
        cfg_select! {
            any(target_os = "linux", target_os = "android") => libc::getauxval(libc::AT_SECURE) != 0,
            _ => libc::issetugid() != 0,
        }
    };
    env::var_os(name).filter(|_| !has_more_rights)
}
