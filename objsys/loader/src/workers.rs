//! The threads that run destructors and close libraries, so that no caller has to.
//!
//! One thread works through the queue. While jobs are waiting, a second thread watches the queue,
//! and takes a job itself if none has been started for a millisecond. So a burst of small jobs
//! needs two threads, and a stuck job occupies one thread without delaying the others. Idle threads
//! end.
//!
//! Run your own calls to a library's destructors here too. Any thread-locals that those calls
//! create then cannot keep the library mapped, because these threads end whenever a retiring
//! library needs them to.
//!
//! ```
//! let (done, result) = std::sync::mpsc::channel();
//! objsys_loader::workers::run(move || done.send(42).unwrap());
//! assert_eq!(result.recv(), Ok(42));
//! ```

use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Condvar, MutexGuard, PoisonError};
use std::time::Duration;
use std::{mem, thread};

use crate::sys::{self, ForkLock, Global};

const STUCK_AFTER: Duration = Duration::from_millis(1);
const IDLE_LIFETIME: Duration = Duration::from_secs(2);
/// The capacity that the queue keeps after a burst.
const IDLE_CAPACITY: usize = 256;
const THREAD_LIMIT: usize = 256;

struct Pool {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    /// Jobs started so far.
    started: u64,
    /// All threads, including those still starting.
    threads: usize,
    /// Threads in a job.
    busy: usize,
    /// Threads waiting on `WORK`.
    asleep: usize,
    /// Whether a sleeping thread has been woken, and has not run yet.
    waking: bool,
    /// How often the threads have been replaced. A thread ends when it sees this number change.
    replacements: u64,
}

static POOL: ForkLock<Pool> = ForkLock::new(Pool {
    jobs: VecDeque::new(),
    started: 0,
    threads: 0,
    busy: 0,
    asleep: 0,
    waking: false,
    replacements: 0,
});
static WORK: Condvar = Condvar::new();

impl Global for Pool {
    fn instance() -> &'static ForkLock<Self> {
        &POOL
    }

    fn forked(&mut self) {
        (self.threads, self.busy, self.asleep, self.waking) = (0, 0, 0, false);
        self.replacements += 1;
    }
}

/// Runs `job` soon, on another thread. Jobs start in order, and may overlap.
pub fn run(job: impl FnOnce() + Send + 'static) {
    let job = Box::new(job);
    let mut pool = Pool::lock();
    pool.jobs.push_back(job);
    wake_or_spawn(pool);
}

/// Makes each existing worker end after its current job, so that its thread-locals are destroyed.
pub(crate) fn replace_threads() {
    Pool::lock().replacements += 1;
    WORK.notify_all();
}

/// Makes sure that, while jobs are waiting, at least one idle thread is awake.
fn wake_or_spawn(mut pool: MutexGuard<'static, Pool>) {
    if pool.jobs.is_empty() {
        return;
    }
    let free = pool.threads.saturating_sub(pool.busy);
    if free == 0 && pool.threads < THREAD_LIMIT {
        pool.threads += 1;
        drop(pool);
        if !sys::spawn(work) {
            // The jobs stay queued, for a busy thread or the next attempt.
            Pool::lock().threads -= 1;
        }
    } else if pool.asleep > 0 && !pool.waking && (pool.asleep == free || pool.busy == 0) {
        pool.waking = true;
        drop(pool);
        WORK.notify_one();
    }
}

fn work() {
    sys::set_thread_name(c"objsys-worker");
    let mut pool = Pool::lock();
    let replacements = pool.replacements;
    let mut my_turn = false;
    while pool.replacements == replacements {
        if (my_turn || pool.busy == 0)
            && let Some(job) = pool.jobs.pop_front()
        {
            pool.started += 1;
            pool.busy += 1;
            wake_or_spawn(pool);
            contain(job);
            pool = Pool::lock();
            // Saturating, in case the job forked and this is the child.
            pool.busy = pool.busy.saturating_sub(1);
            my_turn = true;
        } else if pool.jobs.is_empty() {
            pool.jobs.shrink_to(IDLE_CAPACITY);
            pool.asleep += 1;
            let wait;
            (pool, wait) =
                WORK.wait_timeout(pool, IDLE_LIFETIME).unwrap_or_else(PoisonError::into_inner);
            pool.asleep -= 1;
            pool.waking = false;
            my_turn = false;
            if wait.timed_out() && pool.jobs.is_empty() {
                break;
            }
        } else {
            let started = pool.started;
            drop(pool);
            thread::sleep(STUCK_AFTER);
            pool = Pool::lock();
            my_turn = pool.started == started;
        }
    }
    pool.threads = pool.threads.saturating_sub(1);
    wake_or_spawn(pool);
}

/// Runs `job`, and catches any panic in it. The panic hook has already reported the panic by then.
#[doc(hidden)] // For objsys.
pub fn contain(job: impl FnOnce()) {
    if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(job))
        && let Err(second) = panic::catch_unwind(AssertUnwindSafe(|| drop(payload)))
    {
        mem::forget(second);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Barrier, mpsc};

    use super::*;

    const LIMIT: Duration = Duration::from_secs(30);

    #[test]
    fn every_job_of_a_burst_runs_once_on_another_thread() {
        let (done, results) = mpsc::channel();
        let caller = thread::current().id();
        for n in 0..100_000_u64 {
            let done = done.clone();
            run(move || done.send((n, thread::current().id())).unwrap());
        }
        drop(done);
        let mut seen: Vec<_> = std::iter::from_fn(|| results.recv_timeout(LIMIT).ok())
            .inspect(|(_, thread)| assert_ne!(*thread, caller))
            .map(|(n, _)| n)
            .collect();
        seen.sort_unstable();
        assert!(seen.into_iter().eq(0..100_000));
    }

    #[test]
    fn stuck_jobs_delay_no_others() {
        // None of these can end until all have started.
        let barrier = Arc::new(Barrier::new(20));
        let (done, results) = mpsc::channel();
        for _ in 0..20 {
            let (barrier, done) = (barrier.clone(), done.clone());
            run(move || done.send(barrier.wait()).unwrap());
        }
        assert!((0..20).all(|_| results.recv_timeout(LIMIT).is_ok()));
    }

    #[test]
    fn it_survives_panics_and_the_replacement_of_its_threads() {
        for _ in 0..2 * THREAD_LIMIT {
            run(|| panic::resume_unwind(Box::new(())));
            replace_threads();
            let (done, result) = mpsc::channel();
            run(move || done.send(()).unwrap());
            result.recv_timeout(LIMIT).unwrap();
        }
    }
}
