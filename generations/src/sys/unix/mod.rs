//! macOS, the BSDs and any other Unix system. They have the portable path only.

#[path = "../no_priority.rs"]
pub(crate) mod priority;
#[path = "../no_tuned_path.rs"]
pub(crate) mod tuned;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) use super::posix::{count_forks, forks, now, thread_id};

/// Asks the system only once. That happens when a domain is made, so a signal handler never has to
/// ask.
pub(crate) fn possible_cpus() -> usize {
    // Every thread would store the same number, so this needs no ordering.
    static CPUS: AtomicUsize = AtomicUsize::new(0);
    if CPUS.load(Relaxed) == 0 {
        CPUS.store(super::posix::configured_cpus(), Relaxed);
    }
    CPUS.load(Relaxed)
}

/// POSIX cannot tell which CPU a thread is on, so this spreads the threads over the CPUs' numbers.
#[cfg(not(loom))]
#[inline]
pub fn current_cpu() -> usize {
    // Thread ids are addresses a fixed distance apart, so they must be hashed to spread evenly.
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = (thread_id() as u64).wrapping_mul(ODD);
    let fraction = (mixed ^ (mixed >> 32)).wrapping_mul(ODD) >> 32;
    ((fraction * possible_cpus() as u64) >> 32) as usize
}

#[cfg(not(loom))]
#[test]
fn a_thread_keeps_one_number_that_is_in_range() {
    let cpu = current_cpu();
    assert!(cpu < possible_cpus() && cpu == current_cpu());
}
