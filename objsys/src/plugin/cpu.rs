//! Where a thread runs. Plugins use this too, so it does without the `libc` crate.

use std::ffi::c_int;
use std::sync::OnceLock;

// SAFETY: they have these signatures, and no preconditions.
unsafe extern "C" {
    safe fn sched_getcpu() -> c_int;
    safe fn get_nprocs_conf() -> c_int;
}

/// The CPU that this thread was on a moment ago, or 0 if the kernel will not say.
#[inline]
pub(crate) fn current() -> u32 {
    sched_getcpu().try_into().unwrap_or(0)
}

/// How many CPUs the machine can have.
pub(crate) fn possible() -> u32 {
    static POSSIBLE: OnceLock<u32> = OnceLock::new();
    *POSSIBLE.get_or_init(|| get_nprocs_conf().try_into().unwrap_or(1))
}
