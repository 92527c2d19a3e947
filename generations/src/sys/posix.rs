//! What every Unix system has: a clock, thread ids, `fork`, and a count of CPUs.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

pub(super) fn configured_cpus() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    unsafe { libc::sysconf(libc::_SC_NPROCESSORS_CONF) }.max(1) as usize
}

/// Nanoseconds on the monotonic clock. Safe in a signal handler.
pub(crate) fn now() -> u64 {
    // SAFETY: all zeroes is a valid `timespec`, and the pointer to it is valid for the call.
    let time = unsafe {
        let mut time = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32).as_nanos() as u64
}

/// Changes only in a new child, while it has one thread, so `Relaxed` is enough.
static FORKS: AtomicU32 = AtomicU32::new(0);

/// Makes sure that [`forks`] changes in every child that is forked after this call.
pub(crate) fn count_forks() {
    extern "C" fn in_child() {
        FORKS.fetch_add(1, Ordering::Relaxed);
    }
    // This is not a `Once`, because a fork could leave a `Once` locked. Registering the handler
    // twice is harmless. The Acquire load pairs with the Release store: a thread that sees `true`
    // knows that the handler is registered.
    static COUNTING: AtomicBool = AtomicBool::new(false);
    if !COUNTING.load(Ordering::Acquire) {
        // SAFETY: the handler only adds to an atomic, and the C library forgets it at `dlclose`
        // (or, like musl, never unloads anything).
        let status = unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
        COUNTING.store(status == 0, Ordering::Release);
    }
}

/// A number that differs between a process and its forked children.
#[inline]
pub(crate) fn forks() -> u32 {
    FORKS.load(Ordering::Relaxed)
}

/// A non-zero number that no other live thread has. Works in a thread-local's destructor.
pub(crate) fn thread_id() -> usize {
    // SAFETY: `pthread_self` has no preconditions.
    unsafe { libc::pthread_self() as usize }
}
