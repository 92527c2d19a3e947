//! The heavy barrier, which lets readers on the tuned path do without fences.

use libc::{c_int, c_ulong};

use crate::sys::MAX_CPUS;

const PRIVATE_EXPEDITED: c_int = 1 << 3;
const REGISTER_PRIVATE_EXPEDITED: c_int = 1 << 4;

fn membarrier(command: c_int) -> bool {
    // SAFETY: `membarrier` takes no pointers.
    unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
}

/// Tells the kernel that this process uses `membarrier`, and returns whether it works.
pub(crate) fn register_barrier() -> bool {
    membarrier(REGISTER_PRIVATE_EXPEDITED) && membarrier(PRIVATE_EXPEDITED)
}

/// Makes every thread of the process pass a full fence at some point during the call.
///
/// Returns `false` if the kernel allows no way to do so.
#[must_use]
pub(crate) fn barrier_on_every_cpu() -> bool {
    membarrier(PRIVATE_EXPEDITED) || visit_every_cpu()
}

const WORD: usize = c_ulong::BITS as usize;
type CpuSet = [c_ulong; MAX_CPUS / WORD];

/// A substitute for `membarrier`, in case a seccomp filter forbids it after the domain was made.
/// This thread runs on each CPU in turn. That switches out whatever was running there, and a
/// context switch is a full fence.
#[cold]
fn visit_every_cpu() -> bool {
    let (mut before, mut allowed) = ([0; _], [0; _]);
    if !get_affinity(&mut before) {
        return false;
    }
    // Asking for every CPU yields those that are online and in the process's cpuset.
    let visited = set_affinity(&[!0; _])
        && get_affinity(&mut allowed)
        && (0..MAX_CPUS).all(|cpu| {
            let mut only = [0; _];
            only[cpu / WORD] = 1 << (cpu % WORD);
            allowed[cpu / WORD] & only[cpu / WORD] == 0 || set_affinity(&only) || went_offline()
        });
    set_affinity(&before);
    visited
}

/// Whether the last `set_affinity` failed because no thread can be on that CPU any more.
fn went_offline() -> bool {
    std::io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL)
}

fn get_affinity(set: &mut CpuSet) -> bool {
    // SAFETY: the buffer is writable and of the size given.
    unsafe { libc::sched_getaffinity(0, size_of::<CpuSet>(), set.as_mut_ptr().cast()) == 0 }
}

fn set_affinity(set: &CpuSet) -> bool {
    // SAFETY: the buffer is readable and of the size given.
    unsafe { libc::sched_setaffinity(0, size_of::<CpuSet>(), set.as_ptr().cast()) == 0 }
}
