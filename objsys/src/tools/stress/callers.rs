//! The threads that call one object.
//!
//! A *lane* is a long-lived thread that makes bursts of calls. It makes some bursts itself, and so
//! stands for a pool's thread, which outlives the object. It makes the other bursts on a new thread
//! that then exits.

use std::error::Error;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, iter};

use fastrand::Rng;

use super::report::{Problem, Report};
use crate::host::wait::{after, lock, poll_until};
use crate::plugin::boundary::failure::{Failure, catch, describe};
use crate::plugin::handle::error::CallError;

/// The user's closure, bound to an object and its model. It takes a random number.
pub type Work = Arc<dyn Fn(u64) -> Result<(), Box<dyn Error>> + Send + Sync>;

const LONGEST_BURST: u32 = 64;

#[derive(Default)]
struct Shared {
    calls: AtomicU64,
    exits: AtomicU64,
    slowest_nanos: AtomicU64,
    failures: Mutex<Vec<String>>,
    unloading: AtomicBool,
    halted: AtomicBool,
    /// How many lanes have halted and dropped their work.
    idle: AtomicUsize,
    dismissed: AtomicBool,
}

pub struct Callers {
    shared: Arc<Shared>,
    lanes: Vec<JoinHandle<()>>,
    timeout: Duration,
}

impl Callers {
    pub fn new(timeout: Duration) -> Self {
        Self { shared: Arc::default(), lanes: Vec::new(), timeout }
    }

    pub fn add_lane(&mut self, work: Work, random: Rng) -> io::Result<()> {
        let shared = self.shared.clone();
        let lane = caller().spawn(move || shared.lane(work, random))?;
        self.lanes.push(lane);
        Ok(())
    }

    pub fn has_failed(&self) -> bool {
        !lock(&self.shared.failures).is_empty()
    }

    /// Waits for this many more calls, or for one to fail.
    pub fn let_run(&self, calls: u64) -> Result<(), Problem> {
        let count = || self.shared.calls.load(Relaxed);
        let goal = count() + calls;
        loop {
            let seen = count();
            if seen >= goal || self.lanes.is_empty() || self.has_failed() {
                return Ok(());
            }
            self.wait_until(|| count() > seen || self.has_failed())?;
        }
    }

    /// From now on, a call may find the object unloaded.
    pub fn expect_unload(&self) {
        // A call that sees the unload sees this too: Release pairs with the Acquire in `excuses`.
        self.shared.unloading.store(true, Release);
    }

    /// Waits until no thread uses the object or its model. The lanes stay alive.
    pub fn halt(&self) -> Result<(), Problem> {
        self.shared.halted.store(true, Relaxed);
        // Acquire pairs with the Release in `lane`, so that the lanes' counts are seen.
        self.wait_until(|| self.shared.idle.load(Acquire) == self.lanes.len())
    }

    /// Tells the lanes to exit, and adds their counts to `report`. It joins them only if all have
    /// halted, since a lane that is stuck in a call may never exit.
    pub fn finish(self, report: &mut Report) {
        let shared = &self.shared;
        let all_idle = shared.idle.load(Relaxed) == self.lanes.len();
        shared.dismissed.store(true, Relaxed);
        self.lanes.iter().for_each(|lane| lane.thread().unpark());
        for lane in self.lanes.into_iter().filter(|_| all_idle) {
            // A lane catches the panics of its work.
            _ = lane.join();
        }
        report.calls += shared.calls.load(Relaxed);
        report.thread_exits += shared.exits.load(Relaxed);
        let slowest = Duration::from_nanos(shared.slowest_nanos.load(Relaxed));
        report.slowest_call = report.slowest_call.max(slowest);
        let failures = lock(&shared.failures);
        report.failed_calls += failures.len() as u64;
        if let Some(message) = failures.first().cloned() {
            report.problems.insert(0, Problem::Call { message });
        }
    }

    fn wait_until(&self, done: impl Fn() -> bool) -> Result<(), Problem> {
        let waited = self.timeout;
        poll_until(after(waited), || done().then_some(())).ok_or(Problem::Hang { waited })
    }
}

fn caller() -> thread::Builder {
    thread::Builder::new().name("objsys-stress".into())
}

impl Shared {
    fn lane(&self, work: Work, mut random: Rng) {
        while !self.halted.load(Relaxed) {
            let burst = random.fork();
            if random.bool() {
                self.burst(&work, burst);
                continue;
            }
            thread::scope(|scope| {
                // An explicit join waits for thread-local destructors, and the end of the scope
                // does not. If the system cannot start a thread, this burst is skipped.
                if let Ok(brief) = caller().spawn_scoped(scope, || self.burst(&work, burst)) {
                    _ = brief.join();
                    self.exits.fetch_add(1, Relaxed);
                }
            });
        }
        // The last lane to get here drops the model. Its destructor is the user's code, so a panic
        // there counts as a failure.
        self.attempt(|| {
            drop(work);
            Ok(())
        });
        // Release pairs with the Acquire in `halt`.
        self.idle.fetch_add(1, Release);
        while !self.dismissed.load(Relaxed) {
            thread::park();
        }
    }

    fn burst(&self, work: &Work, mut random: Rng) {
        for _ in 0..random.u32(1..=LONGEST_BURST) {
            let started = Instant::now();
            if self.halted.load(Relaxed) || !self.attempt(|| work(random.u64(..))) {
                return;
            }
            let nanos = started.elapsed().as_nanos() as u64;
            self.slowest_nanos.fetch_max(nanos, Relaxed);
            self.calls.fetch_add(1, Relaxed);
        }
        // The thread that swaps needs CPU time too.
        thread::yield_now();
    }

    /// Returns whether `work` succeeded. If not, all lanes halt.
    fn attempt(&self, work: impl FnOnce() -> Result<(), Box<dyn Error>>) -> bool {
        let failure = match catch(|| Ok::<_, Failure>(work())) {
            Ok(Ok(())) => return true,
            Ok(Err(error)) if self.excuses(&*error) => None,
            Ok(Err(error)) => Some(describe(&*error)),
            Err(panic) => Some(format!("the closure {}", panic.explain())),
        };
        lock(&self.failures).extend(failure);
        self.halted.store(true, Relaxed);
        false
    }

    fn excuses(&self, error: &(dyn Error + 'static)) -> bool {
        let mut chain = iter::successors(Some(error), |error| (*error).source());
        // Acquire pairs with the Release in `expect_unload`.
        self.unloading.load(Acquire)
            && chain.any(|it| matches!(it.downcast_ref(), Some(CallError::Unloaded { .. })))
    }
}
