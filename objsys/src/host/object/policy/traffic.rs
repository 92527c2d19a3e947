//! The blocking and async calls that are inside, and how long the calls to each method take.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use crate::host::object::gate::{Arrival, DelayClock};
use crate::host::object::retired::Counts;

/// A method's longest call is forgotten after one to two times this many later ones.
const REMEMBERED_CALLS: u32 = 256;
/// The age at which a future is first woken to see whether it is being polled. The age then doubles.
const FIRST_PROBE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Traffic {
    inside: HashMap<u64, Inside>,
    entered: u64,
    methods: HashMap<u64, Method>,
    /// The versions that may have calls which came before the gate, and are only counted.
    older: Vec<Arc<Counts>>,
    /// How many of each version's holds are those of calls in `inside`.
    tracked_holds: HashMap<usize, usize>,
}

pub struct Inside {
    pub call: Arrival,
    pub began: Instant,
    /// It was let in because it would not make the wait any longer.
    pub in_passing: bool,
    clock: DelayClock,
    pub waker: Option<Waker>,
    next_probe: Instant,
    /// When its future was woken by a probe, if it has not been polled since.
    probed: Option<Instant>,
    /// For how long its future has been left unpolled after probes.
    pub unpolled: Duration,
}

#[derive(Default)]
struct Method {
    /// When each of its calls that are inside began, by their numbers.
    inside: BTreeMap<u64, Instant>,
    /// The longest of the last `samples` calls, and of the batch before those.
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
    /// `None` until a call to the method has been seen from start to end.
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

    /// Takes note of how long a call took by itself.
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
    /// A future that is woken and not polled, as in a stream whose consumer is busy, seems to take
    /// far longer than it does. Probes find that time, so that it is left out of its length.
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

    /// How long a call is expected to take at most. One to a new method is taken for a long one.
    pub fn length(&self, call: &Arrival) -> Duration {
        let known = self.methods.get(&call.method).and_then(Method::length);
        known.unwrap_or_else(|| self.longest())
    }

    pub fn longest(&self) -> Duration {
        self.methods.values().filter_map(Method::length).max().unwrap_or_default()
    }
}
