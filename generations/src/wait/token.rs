//! The token, which makes one round of the CPUs for each grace period.
//!
//! The token has all of a round's state, so one waiter can stop carrying it and another can
//! continue the same round.

use std::time::{Duration, Instant};

use crate::backoff::Backoff;
use crate::error::WaitError;
use crate::flaw::{Flaw, Flaws};
use crate::read::{Counters, Path};
use crate::stats::Stall;
use crate::sync::{Deadline, thread};
use crate::sys;

/// A guard that is still open after the spinning has probably been preempted. So while the carrier
/// yields, it asks the readers to yield too.
const BACKOFF: Backoff = Backoff {
    spinning: Duration::from_micros(4),
    yielding: Duration::from_millis(2),
    longest_sleep: Duration::from_millis(5),
};
/// If yielding did not end the round, the open guard is asleep or slow, and more yielding would not
/// help. Readers are then not asked again for this long.
const RESPITE: Duration = Duration::from_millis(40);

pub(super) struct Token {
    /// Each CPU's sequence number: how often it has advanced.
    sequences: Vec<u64>,
    /// The sequence number at which the token leaves a CPU in this round.
    goal: u64,
    /// The CPUs that have not yet reached the goal. The token waits for all of them at once.
    lagging: Vec<usize>,
    /// When this round first had to wait.
    waiting_since: Option<Instant>,
    /// When readers may next be asked to yield; `None` if they never may.
    may_ask_at: Option<u64>,
    flaws: Flaws,
}

impl Token {
    pub(super) fn new(cpus: usize, yielding: bool, flaws: Flaws) -> Self {
        Self {
            sequences: vec![0; cpus],
            goal: 0,
            lagging: Vec::with_capacity(cpus),
            waiting_since: None,
            may_ask_at: yielding.then_some(0),
            flaws,
        }
    }

    pub(super) fn begin_round(&mut self, counters: &Counters) -> Result<(), WaitError> {
        self.goal += if self.flaws.has(Flaw::OneAdvance) { 1 } else { 2 };
        self.lagging.extend(usize::from(self.flaws.has(Flaw::SkipCpu))..counters.cpus());
        self.waiting_since = None;
        // Barrier A pairs with `Generation::join_current`. It makes every reader pass a fence. If a
        // reader entered before its fence, this round sees the entry. If it enters after the fence,
        // its loads see everything that happened before the round, so it cannot reach the data that
        // the writer has unpublished.
        self.barrier(counters, Flaw::NoOpeningBarrier)
    }

    /// Tries to finish the round, and sleeps once at most. Returns `None` if the round has ended,
    /// and otherwise what the round is waiting for.
    pub(super) fn carry(
        &mut self,
        counters: &Counters,
        deadline: Deadline,
    ) -> Result<Option<Stall>, WaitError> {
        let mut lag = self.poll(counters);
        while lag.is_some_and(|lag| lag.age < BACKOFF.spinning) && !cfg!(loom) {
            std::hint::spin_loop();
            lag = self.poll(counters);
        }
        if let Some(Stall { age, .. }) = lag
            && !deadline.passed()
        {
            let now = sys::now();
            if age < BACKOFF.yielding && self.may_ask_at.is_some_and(|at| at <= now) {
                let window = (BACKOFF.yielding - age).min(deadline.remaining());
                lag = self.poll_while_readers_yield(counters, now + window.as_nanos() as u64);
            } else {
                nap(BACKOFF.sleep_after(age).min(deadline.remaining()));
                lag = self.poll(counters);
            }
        }
        if lag.is_none() {
            // Barrier B pairs with `Generation::leave`. It makes every reader pass a fence. Each
            // exit that the round saw comes before that fence, and so do all the accesses under
            // that guard. So none of those accesses can happen after the round.
            self.barrier(counters, Flaw::NoClosingBarrier)?;
        }
        Ok(lag)
    }

    /// Advances every CPU that can advance, and describes the first CPU that cannot.
    fn poll(&mut self, counters: &Counters) -> Option<Stall> {
        let mut first = None;
        self.lagging.retain(|&cpu| {
            while self.sequences[cpu] < self.goal {
                if let Err(count) = counters.advance(cpu, self.sequences[cpu], self.flaws) {
                    first.get_or_insert((cpu, count));
                    return true;
                }
                self.sequences[cpu] += 1;
            }
            false
        });
        let (cpu, count) = first?;
        let age = self.waiting_since.get_or_insert_with(Instant::now).elapsed();
        Some(Stall { cpu, count, age })
    }

    fn poll_while_readers_yield(&mut self, counters: &Counters, until: u64) -> Option<Stall> {
        let lag = loop {
            // Readers on the carrier's own CPU are asked too. Otherwise the carrier would not get
            // that CPU back after it yields.
            let here = sys::current_cpu();
            for (cpu, &sequence) in self.sequences.iter().enumerate() {
                counters.ask_to_yield(cpu, (sequence < self.goal || cpu == here).then_some(until));
            }
            thread::yield_now();
            let lag = self.poll(counters);
            if lag.is_none() || sys::now() >= until {
                break lag;
            }
        };
        (0..counters.cpus()).for_each(|cpu| counters.ask_to_yield(cpu, None));
        if lag.is_some() {
            self.may_ask_at = Some(until + RESPITE.as_nanos() as u64);
        }
        lag
    }

    /// The portable path has its barriers, A' and B', in `Generation::open_guards`.
    fn barrier(&self, counters: &Counters, unless: Flaw) -> Result<(), WaitError> {
        let needed = counters.path() == Path::Tuned && !self.flaws.has(unless);
        if needed && !sys::barrier_on_every_cpu() {
            return Err(WaitError::Refused);
        }
        Ok(())
    }
}

fn nap(time: Duration) {
    if cfg!(loom) {
        thread::yield_now();
    } else {
        std::thread::sleep(time);
    }
}
