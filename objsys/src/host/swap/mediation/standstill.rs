//! Breaks a standstill, in which the calls inside are waiting for calls that the gate is delaying.
//!
//! For example, a call inside hands work to another thread, and that thread calls the same object.
//! The gate recognizes a nested call only if it is on the same thread, so it delays this one like
//! any new call, and the outer call never ends. The same happens if a delayed caller has a lock
//! that the calls inside need, or is the task that would poll them. Opening the gate would free
//! these calls, but under steady load other calls would be caught when it closed again.
//!
//! So when all the calls inside are late and nothing moves, the swap invites a *wave* of waiting
//! calls to enter. A wave leaves out the calls that have the same thread or the same method as a
//! stuck call, since they would probably get stuck too. If such waves free no stuck call, the next
//! wave has every waiting call.
//!
//! The wave after that is selective again. A wave of every call lets in new calls that get stuck in
//! their turn, so it seems to have freed nothing, and repeating it would never empty the object.
//!
//! The calls inside may also be merely slow, as when the last call of a batch waits for a timeout.
//! A wave would then only replace them with other calls. So each wave that frees no call doubles
//! the wait before the next wave.
//!
//! All of this is a heuristic, and a wrong guess only costs time.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::host::object::{Arrival, WaitList};

/// Two fractions of an attempt's allowance, as divisors. The first wave comes when nothing has
/// moved for the first fraction. A wave of all calls comes when no call has been freed for the
/// second.
const STILL_PART: u32 = 16;
const FRUITLESS_PART: u32 = 2;

pub struct Standstill {
    allowance: Duration,
    /// How long the calls inside are expected to run with no visible change.
    silence: Duration,
    /// How long nothing must move, after `silence`, before the next wave.
    stillness: Duration,
    /// The threads and the methods of the calls that have been stuck.
    threads: HashSet<u64>,
    methods: HashSet<u64>,
    last: Option<Observation>,
    moved: Instant,
    /// How many calls were stuck at the last wave, and when that number last fell.
    stuck: u64,
    freed: Instant,
    /// Whether the last wave took every call.
    took_all: bool,
}

/// What the swap sees each time that it polls.
#[derive(Clone, Copy, PartialEq)]
pub struct Observation {
    pub inside: u64,
    /// A number that changes whenever the gate admits a call that the swap would have to wait for.
    pub admissions: u64,
}

impl Standstill {
    pub fn new(allowance: Duration, silence: Duration, now: Instant) -> Self {
        let (threads, methods) = Default::default();
        Self {
            allowance,
            silence,
            stillness: allowance / STILL_PART,
            threads,
            methods,
            last: None,
            moved: now,
            stuck: u64::MAX,
            freed: now,
            took_all: false,
        }
    }

    /// Returns whether it is time for a wave.
    pub fn observe(&mut self, seen: Observation, now: Instant) -> bool {
        if self.last.replace(seen) != Some(seen) {
            self.moved = now;
        }
        now - self.moved >= self.silence + self.stillness
    }

    /// Invites a wave, from among the calls that are `eligible`.
    pub fn invite(
        &mut self,
        stuck: impl Iterator<Item = Arrival>,
        waiting: &mut WaitList,
        eligible: impl Fn(&Arrival) -> bool,
        now: Instant,
    ) {
        for call in stuck {
            self.threads.extend(call.thread);
            self.methods.insert(call.method);
        }
        let likeness = |call: &Arrival| {
            let same_thread = call.thread.is_some_and(|thread| self.threads.contains(&thread));
            u8::from(same_thread) + u8::from(self.methods.contains(&call.method))
        };
        let eligible = |call: &Arrival| !call.restarted && eligible(call);
        let candidates = waiting.iter().map(|(call, _)| call).filter(|call| eligible(call));
        let Some(least) = candidates.map(likeness).min() else { return };
        let stuck = self.last.map_or(0, |seen| seen.inside);
        if stuck < std::mem::replace(&mut self.stuck, stuck) {
            (self.freed, self.stillness) = (now, self.allowance / STILL_PART);
        } else {
            self.stillness *= 2;
        }
        let is_fruitless = now - self.freed >= self.silence + self.allowance / FRUITLESS_PART;
        let all = is_fruitless && !self.took_all;
        self.took_all = all;
        waiting.invite(now, |call| eligible(call) && (all || likeness(call) == least));
        self.moved = now;
    }
}
