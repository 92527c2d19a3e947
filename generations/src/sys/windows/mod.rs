//! Windows. It has the portable path only.

#[path = "../no_priority.rs"]
pub(crate) mod priority;
#[path = "../no_tuned_path.rs"]
pub(crate) mod tuned;

use std::sync::LazyLock;
use std::time::Instant;

use windows_sys::Win32::System::Threading as threading;

/// Windows numbers its CPUs within groups of at most this many.
const GROUP: usize = usize::BITS as usize;

pub(crate) fn possible_cpus() -> usize {
    // SAFETY: neither function has preconditions.
    unsafe {
        let last = threading::GetActiveProcessorGroupCount().saturating_sub(1);
        usize::from(last) * GROUP + threading::GetActiveProcessorCount(last) as usize
    }
}

/// The CPU that this thread was on a moment ago.
#[cfg(not(loom))]
#[inline]
pub fn current_cpu() -> usize {
    let mut cpu = Default::default();
    // SAFETY: the pointer is valid for the call.
    unsafe { threading::GetCurrentProcessorNumberEx(&mut cpu) };
    usize::from(cpu.Group) * GROUP + usize::from(cpu.Number)
}

/// Nanoseconds on the monotonic clock, since the first call.
pub(crate) fn now() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as u64
}

/// Windows has no `fork`.
pub(crate) fn count_forks() {}

#[inline]
pub(crate) fn forks() -> u32 {
    0
}

/// A non-zero number that no other live thread has. Works in a thread-local's destructor.
pub(crate) fn thread_id() -> usize {
    // SAFETY: it has no preconditions.
    unsafe { threading::GetCurrentThreadId() as usize }
}
