//! Frees calls inside that are waiting for calls which the gate delays.
//!
//! Only a call on the same thread is known to be nested. One that comes back by way of another
//! thread looks like any new call. So does one whose caller has a lock that the calls inside need,
//! or is the task that would poll them. Opening the gate frees them, but under steady load the next
//! closing catches others.
//!
//! So when all the calls inside are late and nothing moves, the calls that are waiting are invited
//! in, as one wave. The wave leaves out those that resemble a stuck call, in thread or in method,
//! since they would get stuck too. If such waves free nothing, the next takes every call.
//!
//! The calls inside may also be merely slow, as when the last of a batch waits for a timeout. A wave
//! would only replace them with others. So each wave that frees nothing doubles the wait for the next.
//!
//! This is a guess, and a wrong one costs only time.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::host::object::{Arrival, WaitList};

/// Nothing must move for this part of an attempt's allowance before the first wave, and nothing
/// must be freed for this part before a wave of all.
const STILL_PART: u32 = 16;
const FRUITLESS_PART: u32 = 2;

pub struct Standstill {
    allowance: Duration,
    /// How long the calls inside may take with no sign of life.
    silence: Duration,
    /// How much longer nothing must move before the next wave.
    stillness: Duration,
    /// The threads and the methods of the calls that have been stuck.
    threads: HashSet<u64>,
    methods: HashSet<u64>,
    last: Option<Observation>,
    moved: Instant,
    /// How many calls were stuck at the last wave, and when a wave last left fewer.
    stuck: u64,
    freed: Instant,
}

/// The state of a wait at one look.
#[derive(Clone, Copy, PartialEq)]
pub struct Observation {
    pub inside: u64,
    /// It changes whenever a call that the wait is for gets in.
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
        let all = now - self.freed >= self.silence + self.allowance / FRUITLESS_PART;
        waiting.invite(now, |call| eligible(call) && (all || likeness(call) == least));
        self.moved = now;
    }
}
