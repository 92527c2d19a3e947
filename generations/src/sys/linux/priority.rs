//! Finding this process's threads that get no CPU time, and raising their priority for a moment.
//!
//! It makes the system calls itself, because musl's functions for them do nothing.

use std::{fs, io};

use libc::{SCHED_BATCH, SCHED_FIFO, SCHED_IDLE, SCHED_OTHER, SCHED_RESET_ON_FORK, SCHED_RR};
use libc::{c_int, pid_t};

/// The policy of a raised thread. With this flag, threads and processes that it starts meanwhile
/// do not inherit the priority, which nobody would take from them again.
const RAISED: c_int = SCHED_FIFO | SCHED_RESET_ON_FORK;

/// How a thread is scheduled. Its nice value is apart from this, and is never changed.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Schedule {
    policy: c_int,
    /// The kernel's `struct sched_param` has only this field.
    priority: c_int,
}

impl Schedule {
    fn of(thread: pid_t) -> Option<Self> {
        let policy = || {
            // SAFETY: it takes no pointers.
            unsafe { libc::syscall(libc::SYS_sched_getscheduler, thread) as c_int }
        };
        let (before, mut priority) = (policy(), 0);
        // SAFETY: the pointer is valid for the call.
        let status = unsafe { libc::syscall(libc::SYS_sched_getparam, thread, &raw mut priority) };
        (status == 0 && before >= 0 && policy() == before)
            .then_some(Self { policy: before, priority })
    }

    fn apply(self, thread: pid_t) -> io::Result<()> {
        let Self { policy, priority } = self;
        // SAFETY: the pointer is valid for the call.
        let status = unsafe {
            libc::syscall(libc::SYS_sched_setscheduler, thread, policy, &raw const priority)
        };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// A thread with the policy `RAISED` is left alone. Another domain may have raised it, and
    /// then to save that schedule and restore it later would raise the thread for good.
    fn can_be_raised_to(self, priority: c_int) -> bool {
        let known = [SCHED_OTHER, SCHED_BATCH, SCHED_IDLE, SCHED_FIFO, SCHED_RR];
        known.contains(&(self.policy & !SCHED_RESET_ON_FORK))
            && self.policy != RAISED
            && self.priority < priority
    }
}

/// Gives the calling thread a real-time priority.
pub(crate) fn make_real_time(priority: u8) -> io::Result<()> {
    Schedule { policy: SCHED_FIFO, priority: priority.into() }.apply(0)
}

/// A thread of this process, with the CPU time that it had used when it was listed.
pub(crate) struct Thread {
    id: pid_t,
    used: (libc::c_longlong, libc::c_longlong),
}

pub(crate) fn threads() -> io::Result<Vec<Thread>> {
    let names = fs::read_dir("/proc/self/task")?.flatten().map(|entry| entry.file_name());
    Ok(names.filter_map(|name| Thread::find(name.to_str()?.parse().ok()?)).collect())
}

impl Thread {
    /// Fails if `id` is not a thread of this process.
    fn find(id: pid_t) -> Option<Self> {
        // The kernel's number for a thread's CPU clock, as `pthread_getcpuclockid` computes it.
        let clock = (!id << 3) | 6;
        // SAFETY: all zeroes is a valid `timespec`, and the pointer to it is valid for the call.
        let time = unsafe {
            let mut time = std::mem::zeroed();
            (libc::clock_gettime(clock, &mut time) == 0).then_some(time)
        }?;
        Some(Self { id, used: (time.tv_sec as _, time.tv_nsec as _) })
    }

    /// Whether it is ready to run, and yet has not run since it was listed.
    pub(crate) fn is_starved(&self) -> bool {
        let is_ready = |stat: Vec<u8>| {
            // The state follows the name, which is in brackets and may contain any byte.
            stat.rsplit(|&byte| byte == b')').next().is_some_and(|rest| rest.starts_with(b" R"))
        };
        fs::read(format!("/proc/self/task/{}/stat", self.id)).is_ok_and(is_ready)
            && Self::find(self.id).is_some_and(|now| now.used == self.used)
    }

    /// Raises the thread to `priority`, calls `wait`, and restores it. Does nothing if the thread
    /// has that priority already, or cannot be raised.
    pub(crate) fn raise_during(&self, priority: u8, wait: impl FnOnce()) {
        let raised = Schedule { policy: RAISED, priority: priority.into() };
        if let Some(before) = Schedule::of(self.id)
            && before.can_be_raised_to(raised.priority)
            && raised.apply(self.id).is_ok()
        {
            let _restore = Restore { thread: self.id, before, raised };
            wait();
        }
    }
}

struct Restore {
    thread: pid_t,
    before: Schedule,
    raised: Schedule,
}

impl Drop for Restore {
    fn drop(&mut self) {
        let Self { thread, before, raised } = *self;
        // If the program has given the thread another schedule meanwhile, that one stays.
        if Schedule::of(thread) == Some(raised) && before.apply(thread).is_err() {
            // Lowering needs no privilege, but clearing the flag needs `CAP_SYS_NICE`.
            _ = Schedule { policy: before.policy | SCHED_RESET_ON_FORK, ..before }.apply(thread);
        }
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::io::Write;

    use super::*;

    const NORMAL: Schedule = Schedule { policy: SCHED_OTHER, priority: 0 };
    const BATCH: Schedule = Schedule { policy: SCHED_BATCH, priority: 0 };

    /// Runs `test` on a new thread, which it may raise.
    fn with_privilege(test: fn(Thread)) {
        let run = move || {
            if let Err(error) = make_real_time(2).and_then(|()| NORMAL.apply(0)) {
                _ = writeln!(io::stderr(), "SKIPPED: no real-time priority: {error}"); // Not captured.
                return;
            }
            // SAFETY: it has no preconditions.
            test(Thread::find(unsafe { libc::gettid() }).unwrap());
        };
        std::thread::spawn(run).join().unwrap();
    }

    fn priority() -> c_int {
        Schedule::of(0).unwrap().priority
    }

    #[test]
    fn the_schedule_is_restored_even_after_a_panic() {
        with_privilege(|thread| {
            BATCH.apply(0).unwrap();
            let raise = || thread.raise_during(2, || std::panic::panic_any(priority()));
            assert_eq!(std::panic::catch_unwind(raise).unwrap_err().downcast_ref(), Some(&2));
            assert_eq!(Schedule::of(0).unwrap().policy & !SCHED_RESET_ON_FORK, SCHED_BATCH);
        });
    }

    #[test]
    fn a_thread_that_is_started_meanwhile_is_not_raised() {
        with_privilege(|thread| {
            let mut seen = None;
            thread.raise_during(2, || seen = std::thread::spawn(priority).join().ok());
            assert_eq!(seen, Some(0));
        });
    }

    #[test]
    fn a_second_domain_leaves_a_raised_thread_alone() {
        with_privilege(|thread| {
            thread.raise_during(1, || thread.raise_during(2, || panic!("raised twice")));
            assert_eq!(priority(), 0);
        });
    }

    #[test]
    fn a_schedule_that_the_program_sets_meanwhile_stays() {
        with_privilege(|thread| {
            let own = Schedule { policy: SCHED_RR | SCHED_RESET_ON_FORK, priority: 1 };
            thread.raise_during(2, || own.apply(0).unwrap());
            assert!(Schedule::of(0) == Some(own));
        });
    }
}
