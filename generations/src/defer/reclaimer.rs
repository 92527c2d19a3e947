//! The thread that runs deferred callbacks, and the bound on their number.

use std::sync::Arc;
// These are statistics and hints, which order nothing, so loom need not explore them.
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::batch::{self, Batch};
use super::queue::{Pushed, Queue};
use crate::error::WaitError;
use crate::stats::Stats;
use crate::sync::{Condvar, Deadline, Mutex, contain_panic, lock, thread};
use crate::sys;
use crate::wait::Rounds;
use crate::worker::{self, Job, Need, Worker};

/// The most callbacks in a batch. Producers and the reclaimer touch shared state only once for each
/// batch.
const BATCH: usize = batch::MOST;
/// How long a producer waits for a round to end, for each callback in its batch. This is the full
/// wait, when the backlog is twice its limit. A smaller excess gives a shorter wait.
///
/// The wait must be short, because the producer may be inside a guard, and then the round is
/// waiting for the producer. There is no way to tell whether that is so.
const ROUND_TIMEOUT: Duration = Duration::from_micros(9);
/// How long a producer yields before it sleeps, for each callback in its batch. The reclaimer
/// usually makes room within this time, which saves the producer from going to sleep and being
/// woken.
const YIELDING: Duration = Duration::from_micros(1);
/// How long a producer waits for a single callback to finish. The wait is bounded because the
/// callback may need a lock that the producer has taken.
const CALLBACK_TIMEOUT: Duration = Duration::from_millis(100);

/// How long the reclaimer lets callbacks gather after a pass, so that one round serves them all.
/// The second time applies when whole batches are arriving. A large backlog ends either pause
/// early.
const LINGER: [Duration; 2] = [Duration::from_micros(200), Duration::from_millis(2)];

#[derive(Default)]
struct Passes {
    begun: u64,
    ended: u64,
    in_round: bool,
    /// Why callbacks have been leaked, if they have.
    failure: Option<WaitError>,
    sleepers: usize,
}

pub(crate) struct Reclaimer {
    rounds: Arc<Rounds>,
    /// One queue for each CPU. A producer and the reclaimer both take the queue's lock, so whatever
    /// the producer did before deferring happens before the round that the reclaimer then starts.
    queues: Vec<CachePadded<Mutex<Queue>>>,
    limit: usize,
    batch: usize,
    /// The number of waiting callbacks, not counting those in open batches.
    sealed: CachePadded<AtomicUsize>,
    /// Callbacks that have run. Only the reclaimer writes to it.
    progress: CachePadded<AtomicU64>,
    panics: AtomicU64,
    thread: AtomicUsize,
    passes: Mutex<Passes>,
    /// Notified when `passes` changes, or there is room in the backlog.
    changed: Condvar,
    worker: Worker,
}

impl Reclaimer {
    pub(crate) fn new(rounds: Arc<Rounds>, limit: usize) -> Self {
        let cpus = rounds.counters.cpus();
        Self {
            rounds,
            queues: (0..cpus).map(|_| CachePadded::default()).collect(),
            limit,
            // So that the open batches together are a small part of the limit.
            batch: (limit / cpus / 4).clamp(1, BATCH),
            sealed: CachePadded::default(),
            progress: CachePadded::default(),
            panics: AtomicU64::new(0),
            thread: AtomicUsize::new(0),
            passes: Mutex::default(),
            changed: Condvar::new(),
            worker: Worker::default(),
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.sealed.load(Relaxed) >= self.limit
    }

    #[inline]
    pub(crate) fn push<F: FnOnce() + Send + 'static>(
        self: &Arc<Self>,
        cpu: usize,
        callback: F,
        push_back: bool,
    ) {
        if self.rounds.process.forked() {
            std::mem::forget(callback);
        } else if const { batch::fits::<F>() } {
            self.push_small(cpu, callback, push_back);
        } else {
            self.push_small(cpu, Box::new(callback), push_back);
        }
    }

    #[inline]
    fn push_small(
        self: &Arc<Self>,
        cpu: usize,
        callback: impl FnOnce() + Send + 'static,
        push_back: bool,
    ) {
        let mut queue = lock(&self.queues[cpu]);
        match queue.push(callback, self.batch) {
            Pushed::More => {}
            Pushed::First => {
                drop(queue);
                worker::request(self, Need::Soon);
            }
            Pushed::Sealed(count) => {
                let backlog = self.sealed.fetch_add(count, Relaxed) + count;
                drop(queue);
                self.react_to(backlog, push_back);
            }
        }
    }

    fn react_to(self: &Arc<Self>, backlog: usize, push_back: bool) {
        let flood = backlog >= (self.limit - self.limit / 4).min(256 * BATCH);
        worker::request(self, if flood { Need::Urgent } else { Need::Soon });
        if push_back && backlog > self.limit && !self.on_own_thread() {
            self.wait_for_room(backlog);
        }
    }

    fn on_own_thread(&self) -> bool {
        self.thread.load(Relaxed) == sys::thread_id()
    }

    fn has_room(&self) -> bool {
        self.sealed.load(Relaxed) <= self.limit / 2
    }

    /// Waits for room in the backlog. The wait goes on for as long as callbacks are being run, but
    /// is brief while the reclaimer is waiting for a round.
    #[cold]
    fn wait_for_room(&self, backlog: usize) {
        let yielding = Deadline::after(YIELDING * self.batch as u32);
        while !yielding.passed() {
            if self.has_room() {
                return;
            }
            thread::yield_now();
        }
        let excess = (backlog - self.limit) as f64 / self.limit.max(1) as f64;
        loop {
            let (progress, in_round) = (self.progress.load(Relaxed), lock(&self.passes).in_round);
            let timeout = if in_round {
                ROUND_TIMEOUT.mul_f64(excess.min(1.0) * self.batch as f64)
            } else {
                CALLBACK_TIMEOUT
            };
            let changed = |passes: &Passes| self.has_room() || passes.in_round != in_round;
            let stuck = !self.wait_until(Deadline::after(timeout), changed)
                && self.progress.load(Relaxed) == progress;
            if stuck || self.has_room() {
                return;
            }
        }
    }

    fn wait_until(&self, deadline: Deadline, done: impl Fn(&Passes) -> bool) -> bool {
        let mut passes = lock(&self.passes);
        while !done(&passes) {
            if deadline.passed() {
                return false;
            }
            passes.sleepers += 1;
            passes = deadline.wait(&self.changed, passes);
            passes.sleepers -= 1;
        }
        true
    }

    fn announce(&self, change: impl FnOnce(&mut Passes)) {
        let mut passes = lock(&self.passes);
        change(&mut passes);
        if passes.sleepers > 0 {
            drop(passes);
            self.changed.notify_all();
        }
    }

    /// Waits for the end of a pass that begins after this call. Such a pass runs every callback
    /// that is queued now.
    pub(crate) fn barrier(self: &Arc<Self>, deadline: Deadline) -> Result<(), WaitError> {
        if self.rounds.process.forked() {
            return Err(WaitError::Forked);
        }
        if self.on_own_thread() {
            return Err(WaitError::InsideCallback);
        }
        let pass = lock(&self.passes).begun + 1;
        loop {
            // The request is repeated each second, in case the thread could not be started.
            worker::request(self, Need::Urgent);
            let retry = Deadline::after(deadline.remaining().min(Duration::from_secs(1)));
            if self.wait_until(retry, |passes| passes.ended >= pass) {
                return lock(&self.passes).failure.map_or(Ok(()), Err);
            }
            if deadline.passed() {
                return Err(WaitError::TimedOut);
            }
        }
    }

    /// Empties the queues. Each batch comes with the queue that it was in. Also returns whether any
    /// batch was full.
    fn take_batches(&self) -> (Vec<(&Mutex<Queue>, Batch)>, bool) {
        let (mut batches, mut busy) = (Vec::new(), false);
        for home in self.queues.iter().map(|queue| &**queue) {
            let mut queue = lock(home);
            self.sealed.fetch_add(queue.unsealed(), Relaxed);
            busy |= queue.is_busy();
            batches.extend(queue.take().into_iter().map(|batch| (home, batch)));
        }
        (batches, busy)
    }

    fn run(&self, home: &Mutex<Queue>, mut batch: Batch, busy: bool) {
        let count = batch.len();
        batch.drain(|callback| {
            if contain_panic(|| callback.run()) {
                self.panics.fetch_add(1, Relaxed);
                contain_panic(|| tracing::error!("a deferred callback panicked"));
            }
            self.progress.store(self.progress.load(Relaxed) + 1, Relaxed);
        });
        if busy {
            lock(home).reuse(batch);
        }
        self.sealed.fetch_sub(count, Relaxed);
        if self.has_room() {
            self.announce(|_| ());
        }
    }

    pub(crate) fn fill(&self, stats: &mut Stats) {
        stats.panics = self.panics.load(Relaxed);
        // The open batches are counted first. A callback whose batch is sealed meanwhile is then
        // counted twice, rather than missed.
        if !self.rounds.process.forked() {
            stats.backlog = self.queues.iter().map(|queue| lock(queue).unsealed()).sum();
        }
        stats.backlog += self.sealed.load(Relaxed);
    }
}

impl Job for Reclaimer {
    const THREAD_NAME: &str = "gen-reclaimer";

    fn worker(&self) -> &Worker {
        &self.worker
    }

    fn pass(self: &Arc<Self>) -> Duration {
        if !cfg!(loom) {
            self.thread.store(sys::thread_id(), Relaxed); // Loom's threads share one id.
        }
        lock(&self.passes).begun += 1;
        let (batches, busy) = self.take_batches();
        let outcome = if batches.is_empty() {
            Ok(())
        } else {
            self.announce(|passes| passes.in_round = true);
            let outcome = self.rounds.synchronize(Deadline::NEVER);
            self.announce(|passes| passes.in_round = false);
            outcome
        };
        if let Err(error) = outcome {
            let leaked: usize = batches.iter().map(|(_, batch)| batch.len()).sum();
            self.sealed.fetch_sub(leaked, Relaxed);
            contain_panic(|| match error {
                WaitError::TimedOut => {
                    tracing::warn!(leaked, "leaking callbacks: a guard was forgotten")
                }
                _ => tracing::error!(leaked, "leaking callbacks: {error}"),
            });
        } else {
            batches.into_iter().for_each(|(home, batch)| self.run(home, batch, busy));
        }
        self.announce(|passes| {
            passes.ended += 1;
            passes.failure = passes.failure.or(outcome.err());
        });
        if busy {
            worker::request(self, Need::Soon); // One more pass, to free the spare batches.
        }
        LINGER[usize::from(busy && self.batch == BATCH)]
    }
}
