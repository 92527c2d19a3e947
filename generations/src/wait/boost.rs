//! Priority boosting: a real-time thread that gets CPU time for the threads that stall a round.
//!
//! Guards do not record their thread, so any thread that is ready to run but does not run may be
//! the cause of the stall. That includes the thread that carries the token. The booster takes none
//! of the domain's locks, because a starved thread that had the lock would stall the booster too.
//! It does allocate memory, but never while a thread is raised.

use std::io;
// The booster affects only how soon a round ends, so nothing here needs an ordering of its own.
// `unpark` makes a change visible to the booster when it wakes.
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::sys::priority;

/// A thread counts as starved once it has not run for this long. It is then raised for this long.
const SLICE: Duration = Duration::from_millis(1);
/// The booster checks at least this often whether the round that it watches has ended.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);

/// `IDLE` and `CLOSED` are the values of `Shared::round` that do not stand for a round.
const IDLE: u64 = 0;
const CLOSED: u64 = u64::MAX;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Boost {
    priority: u8,
    after: Duration,
}

impl Boost {
    /// Checks that this process can boost, by trying it on a thread of its own.
    pub(crate) fn new(priority: u8, after: Duration) -> io::Result<Self> {
        if !(1..=98).contains(&priority) {
            let message = format!("cannot boost to priority {priority}: it must be from 1 to 98");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        let boost = Self { priority, after };
        boost.spawn(|| ()).map(|_| boost).map_err(|error| {
            let needs = "Linux, /proc, and CAP_SYS_NICE or an RLIMIT_RTPRIO above that";
            let message =
                format!("cannot boost to priority {priority}, which needs {needs}: {error}");
            io::Error::new(error.kind(), message)
        })
    }

    /// Runs `work` on a new thread. That thread's priority is above the boost priority, so a raised
    /// thread cannot keep it from restoring the old priority.
    fn spawn(self, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
        let (send, outcome) = mpsc::channel();
        let thread = thread::Builder::new().name("gen-booster".into()).spawn(move || {
            let ready =
                priority::threads().and_then(|_| priority::make_real_time(self.priority + 1));
            let is_ready = ready.is_ok();
            _ = send.send(ready);
            if is_ready {
                work();
            }
        })?;
        outcome.recv().map_err(io::Error::other)??;
        Ok(thread.thread().clone())
    }
}

#[derive(Default)]
struct Shared {
    /// The round that is under way.
    round: AtomicU64,
    boosts: AtomicU64,
}

/// The domain's link to its booster thread. Dropping this ends the thread.
pub(super) struct Booster {
    shared: Arc<Shared>,
    thread: Thread,
}

impl Booster {
    /// Starts the thread at once. A thread that started during a stall might never get the CPU time
    /// to raise its own priority.
    pub(super) fn start(boost: Boost) -> Option<Self> {
        let shared = Arc::new(Shared::default());
        let watched = Arc::clone(&shared);
        let thread = boost.spawn(move || watched.watch(boost));
        let thread = thread.inspect_err(|error| tracing::error!(%error, "cannot boost priorities"));
        Some(Self { shared, thread: thread.ok()? })
    }

    pub(super) fn round_began(&self, round: u64) {
        self.shared.round.store(round, Relaxed);
        self.thread.unpark();
    }

    pub(super) fn round_ended(&self) {
        self.shared.round.store(IDLE, Relaxed);
    }

    pub(super) fn boosts(&self) -> u64 {
        self.shared.boosts.load(Relaxed)
    }
}

impl Drop for Booster {
    fn drop(&mut self) {
        self.shared.round.store(CLOSED, Relaxed);
        self.thread.unpark();
    }
}

impl Shared {
    fn watch(&self, boost: Boost) {
        loop {
            match self.round.load(Relaxed) {
                CLOSED => return,
                IDLE => thread::park(),
                round if self.outlasts(round, boost.after.max(SLICE)) => {
                    self.raise_starved_threads(round, boost.priority);
                }
                _ => {}
            }
        }
    }

    fn is_under_way(&self, round: u64) -> bool {
        self.round.load(Relaxed) == round
    }

    /// Sleeps for `time`, and returns whether `round` is still under way.
    fn outlasts(&self, round: u64, time: Duration) -> bool {
        let start = Instant::now();
        loop {
            thread::sleep(time.saturating_sub(start.elapsed()).min(LONGEST_SLEEP));
            if !self.is_under_way(round) || start.elapsed() >= time {
                return self.is_under_way(round);
            }
        }
    }

    /// Raises one thread at a time, so that raised threads cannot starve each other, and together
    /// take one CPU at most.
    fn raise_starved_threads(&self, round: u64, priority: u8) {
        let threads = priority::threads().unwrap_or_default();
        thread::sleep(SLICE);
        let starved = threads.iter().filter(|thread| thread.is_starved());
        for thread in starved.take_while(|_| self.is_under_way(round)) {
            thread.raise_during(priority, || {
                self.boosts.fetch_add(1, Relaxed);
                thread::sleep(SLICE);
            });
        }
    }
}
