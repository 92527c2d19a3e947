//! The blocking and async calls that are inside, and how long the calls to each method take.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use crate::host::object::gate::{Arrival, DelayClock};
use crate::host::object::retired::Counts;

/// A method's calls are measured in batches of this size. Only the last two batches count, so one
/// unusually long call is soon forgotten.
const REMEMBERED_CALLS: u32 = 256;
/// How old a future is when a probe first wakes it, to see whether its executor polls it. Each
/// later probe comes at twice the age.
const FIRST_PROBE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Traffic {
    inside: HashMap<u64, Inside>,
    entered: u64,
    methods: HashMap<u64, Method>,
    /// The versions that may still have calls inside from before the gate was set. Nothing is known
    /// of those calls but their number.
    older: Vec<Arc<Counts>>,
    /// For each version, how many of its holds belong to the calls in `inside`.
    tracked_holds: HashMap<usize, usize>,
}

pub struct Inside {
    pub call: Arrival,
    pub began: Instant,
    /// Whether the call was admitted during a drain, because it was not expected to make the drain
    /// longer.
    pub in_passing: bool,
    clock: DelayClock,
    pub waker: Option<Waker>,
    next_probe: Instant,
    /// When a probe woke the call's future, if the future has not been polled since.
    probed: Option<Instant>,
    /// The total time for which the call's future stayed unpolled after probes.
    pub unpolled: Duration,
}

#[derive(Default)]
struct Method {
    /// When each of the method's calls that are now inside began, by the call's number.
    inside: BTreeMap<u64, Instant>,
    /// The longest call in the current batch, which has `samples` calls, and the longest in the
    /// batch before it.
    longest: [Option<Duration>; 2],
    samples: u32,
}

impl Method {
    fn length(&self) -> Option<Duration> {
        self.longest[0].max(self.longest[1])
    }

    fn learn(&mut self, length: Duration) {
        if self.samples == REMEMBERED_CALLS {
            (self.longest, self.samples) = ([None, self.longest[0]], 0);
        }
        self.longest[0] = self.longest[0].max(Some(length));
        self.samples += 1;
    }
}

/// The calls to one method that are inside.
pub struct Span {
    pub first_began: Instant,
    pub last_began: Instant,
    /// How long a call to the method is expected to take. It is `None` until one call has been seen
    /// from start to end.
    pub length: Option<Duration>,
}

impl Traffic {
    pub fn set_older(&mut self, versions: Vec<Arc<Counts>>) {
        self.older = versions;
    }

    /// Whether a call that came before the gate is still inside.
    pub fn has_older(&mut self) -> bool {
        while let Some(counts) = self.older.last() {
            if counts.holds() > self.tracked_holds.get(&counts.id()).copied().unwrap_or(0) {
                return true;
            }
            self.older.pop();
        }
        false
    }

    pub fn enter(
        &mut self,
        call: Arrival,
        in_passing: bool,
        clock: DelayClock,
        now: Instant,
    ) -> u64 {
        self.entered += 1;
        if !call.short {
            self.methods.entry(call.method).or_default().inside.insert(self.entered, now);
            *self.tracked_holds.entry(call.version).or_default() += 1;
        }
        let inside = Inside {
            call,
            began: now,
            in_passing,
            clock,
            waker: None,
            next_probe: now + FIRST_PROBE,
            probed: None,
            unpolled: Duration::ZERO,
        };
        self.inside.insert(self.entered, inside);
        self.entered
    }

    /// Returns `None` for a call that has been removed before.
    pub fn remove(&mut self, number: u64) -> Option<Inside> {
        let inside = self.inside.remove(&number)?;
        if !inside.call.short {
            self.methods.entry(inside.call.method).or_default().inside.remove(&number);
            *self.tracked_holds.entry(inside.call.version).or_default() -= 1;
        }
        Some(inside)
    }

    /// Stops waiting for the calls in a version. Returns them, to be dropped outside the lock.
    pub fn forget(&mut self, version: usize) -> Vec<Inside> {
        self.older.retain(|counts| counts.id() != version);
        let own = self.inside.iter().filter(|(_, inside)| inside.call.version == version);
        let numbers = Vec::from_iter(own.map(|(&number, _)| number));
        numbers.into_iter().filter_map(|number| self.remove(number)).collect()
    }

    /// Records how long a call took, leaving out the time in which it was probably not working.
    pub fn learn(&mut self, ended: &Inside, clock: DelayClock, now: Instant) {
        // If a delayed call got in meanwhile, this one may have been waiting for it.
        let helped = clock.admitted != ended.clock.admitted;
        let delayed = if helped { clock.time - ended.clock.time } else { Duration::ZERO };
        let length = (now - ended.began).saturating_sub(delayed.max(ended.unpolled));
        self.methods.entry(ended.call.method).or_default().learn(length);
    }

    /// Returns the waker that `waker` replaces.
    pub fn polled(&mut self, number: u64, waker: Waker, now: Instant) -> Option<Waker> {
        let Some(inside) = self.inside.get_mut(&number) else {
            return Some(waker);
        };
        if let Some(probed) = inside.probed.take() {
            inside.unpolled += now.saturating_duration_since(probed);
        }
        inside.waker.replace(waker)
    }

    /// The wakers of the futures that are due for a probe.
    ///
    /// A future may be woken and yet not polled for a while, as in a stream whose consumer is busy.
    /// Its call then seems to take far longer than it does. A probe wakes the future and measures
    /// the time until the next poll, so that this time can be left out of the call's length.
    pub fn probe(&mut self, now: Instant) -> Vec<Waker> {
        let due = self.inside.values_mut().filter(|inside| inside.next_probe <= now);
        let wake = |inside: &mut Inside| {
            let waker = inside.waker.take()?;
            (inside.probed, inside.next_probe) = (Some(now), now + (now - inside.began));
            Some(waker)
        };
        due.filter_map(wake).collect()
    }

    pub fn inside(&self) -> impl ExactSizeIterator<Item = &Inside> {
        self.inside.values()
    }

    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.methods.values().filter_map(|method| {
            let (first, last) =
                method.inside.first_key_value().zip(method.inside.last_key_value())?;
            Some(Span { first_began: *first.1, last_began: *last.1, length: method.length() })
        })
    }

    /// How long a call is expected to take at most. A call to a method that has not been measured
    /// is assumed to be as long as the longest known call.
    pub fn length(&self, call: &Arrival) -> Duration {
        let known = self.methods.get(&call.method).and_then(Method::length);
        known.unwrap_or_else(|| self.longest())
    }

    pub fn longest(&self) -> Duration {
        self.methods.values().filter_map(Method::length).max().unwrap_or_default()
    }
}
