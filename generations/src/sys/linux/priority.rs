//! Finding this process's threads that get no CPU time, and raising their priority for a moment.
//!
//! This module makes the system calls directly, because musl's wrappers for them do nothing.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::{fs, io};

use libc::{SCHED_BATCH, SCHED_FIFO, SCHED_IDLE, SCHED_OTHER, SCHED_RESET_ON_FORK, SCHED_RR};
use libc::{c_int, pid_t};

/// The policy of a raised thread. `SCHED_RESET_ON_FORK` keeps the threads and processes that it
/// starts from inheriting the raised priority, which nothing would ever lower again.
const RAISED: c_int = SCHED_FIFO | SCHED_RESET_ON_FORK;

thread_local! {
    /// The threads that this booster has restored, but whose `SCHED_RESET_ON_FORK` it could not
    /// clear, with the schedule that each was left with. A `SCHED_FIFO` thread then has the policy
    /// `RAISED` without being raised.
    static LEFT_WITH_FLAG: RefCell<BTreeMap<pid_t, Schedule>> =
        const { RefCell::new(BTreeMap::new()) };
}

/// How a thread is scheduled. The thread's nice value is separate, and is never changed.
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

    /// A thread that already has the policy `RAISED` is left alone, because another domain may have
    /// raised it. If this domain saved that schedule and restored it later, the thread would stay
    /// raised for good. The exception is a schedule that this booster has left behind itself.
    fn can_be_raised_to(self, priority: c_int, thread: pid_t) -> bool {
        let is_left_by_us = || LEFT_WITH_FLAG.with_borrow(|left| left.get(&thread) == Some(&self));
        let known = [SCHED_OTHER, SCHED_BATCH, SCHED_IDLE, SCHED_FIFO, SCHED_RR];
        known.contains(&(self.policy & !SCHED_RESET_ON_FORK))
            && (self.policy != RAISED || is_left_by_us())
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

    /// Whether the thread is ready to run, but has not run since it was listed.
    pub(crate) fn is_starved(&self) -> bool {
        let is_ready = |stat: Vec<u8>| {
            // The state follows the name, which is in brackets and may contain any byte.
            stat.rsplit(|&byte| byte == b')').next().is_some_and(|rest| rest.starts_with(b" R"))
        };
        fs::read(format!("/proc/self/task/{}/stat", self.id)).is_ok_and(is_ready)
            && Self::find(self.id).is_some_and(|now| now.used == self.used)
    }

    /// Raises the thread to `priority`, calls `wait`, and restores the old schedule. Does nothing
    /// if the thread already has that priority or a higher one, or cannot be raised.
    pub(crate) fn raise_during(&self, priority: u8, wait: impl FnOnce()) {
        let raised = Schedule { policy: RAISED, priority: priority.into() };
        if let Some(before) = Schedule::of(self.id)
            && before.can_be_raised_to(raised.priority, self.id)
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
        // If the program has given the thread another schedule meanwhile, that schedule stays.
        if Schedule::of(thread) == Some(raised) && before.apply(thread).is_err() {
            // Lowering a priority needs no privilege, but clearing `SCHED_RESET_ON_FORK` needs
            // `CAP_SYS_NICE`. So try again, and leave that flag set.
            let with_flag = Schedule { policy: before.policy | SCHED_RESET_ON_FORK, ..before };
            if with_flag.apply(thread).is_ok() {
                LEFT_WITH_FLAG.with_borrow_mut(|left| {
                    left.retain(|&other, _| Thread::find(other).is_some());
                    left.insert(thread, with_flag);
                });
            }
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

    /// Turns this thread's permitted capabilities on or off.
    fn use_capabilities(on: bool) {
        // Version 3 has two words for each of the effective, permitted and inheritable sets.
        let (mut header, mut sets) = ([0x2008_0522_u32, 0], [[0_u32; 3]; 2]);
        // SAFETY: both pointers are valid for the calls, and have the layouts of that version.
        unsafe {
            assert_eq!(libc::syscall(libc::SYS_capget, &raw mut header, &raw mut sets), 0);
            sets.iter_mut().for_each(|set| set[0] = if on { set[1] } else { 0 });
            assert_eq!(libc::syscall(libc::SYS_capset, &raw mut header, &raw const sets), 0);
        }
    }

    #[test]
    fn a_thread_whose_flag_could_not_be_cleared_is_raised_again() {
        with_privilege(|thread| {
            make_real_time(1).unwrap();
            thread.raise_during(2, || use_capabilities(false));
            use_capabilities(true);
            assert!(Schedule::of(0) == Some(Schedule { policy: RAISED, priority: 1 }));

            let mut seen = 0;
            thread.raise_during(2, || seen = priority());
            assert_eq!((seen, priority()), (2, 1));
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
