//! Linux, with any C library. The tuned path also needs glibc and x86-64.

mod barrier;
#[cfg_attr(
    all(target_arch = "x86_64", target_pointer_width = "64", not(loom)),
    path = "rseq_x86_64.rs"
)]
#[cfg_attr(
    not(all(target_arch = "x86_64", target_pointer_width = "64", not(loom))),
    path = "../no_rseq.rs"
)]
mod rseq;

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

pub(crate) use barrier::{barrier_on_every_cpu, register_barrier};
pub(crate) use rseq::Rseq;

pub(crate) fn possible_cpus() -> usize {
    let listed = std::fs::read_to_string("/sys/devices/system/cpu/possible").ok();
    let highest = listed.as_deref().and_then(last_in_list);
    // SAFETY: `sysconf` has no preconditions.
    let configured = || unsafe { libc::sysconf(libc::_SC_NPROCESSORS_CONF) }.max(1) as usize;
    highest.map_or_else(configured, |cpu| cpu + 1)
}

/// The last number in a list such as `0-3,8-11`.
fn last_in_list(list: &str) -> Option<usize> {
    list.trim().rsplit([',', '-']).next()?.parse().ok()
}

/// The CPU that this thread was on a moment ago. Safe in a signal handler.
#[cfg(not(loom))]
#[inline]
pub fn current_cpu() -> usize {
    // SAFETY: `sched_getcpu` has no preconditions.
    unsafe { libc::sched_getcpu() }.max(0) as usize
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
    // Not a `Once`, which a fork could leave locked. Registering twice is harmless.
    // Acquire and Release pair with each other: whoever sees `true` has the handler.
    static COUNTING: AtomicBool = AtomicBool::new(false);
    if !COUNTING.load(Ordering::Acquire) {
        // SAFETY: the handler only adds to an atomic, and glibc forgets it at `dlclose`.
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

#[test]
fn cpu_lists_may_have_gaps() {
    let lists = ["0\n", "0-1\n", "0-3,8-11\n", "0,2,64\n", "", "all"];
    assert_eq!(lists.map(last_in_list), [Some(0), Some(1), Some(11), Some(64), None, None]);
}
