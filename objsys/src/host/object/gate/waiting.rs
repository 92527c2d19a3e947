//! The calls that a gate is delaying, and how long it has delayed them.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::{Duration, Instant};

/// What a gate knows of a call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arrival {
    /// A hash of the method's name.
    pub method: u64,
    /// A number for the calling thread. An async call has none.
    pub thread: Option<u64>,
    /// The id of the version that the call is about to enter.
    pub version: usize,
    pub short: bool,
    /// Whether the call has just left that version and asked to be restarted.
    pub restarted: bool,
}

/// Running totals of the gate's delays, which only grow. The difference between two readings tells
/// what happened during a call.
#[derive(Clone, Copy, Debug, Default)]
pub struct DelayClock {
    /// The total time during which at least one call was waiting.
    pub time: Duration,
    /// How many calls have been admitted after a wait.
    pub admitted: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Waiting,
    /// The call may enter, because the calls inside may be waiting for it.
    Invited,
    /// There is no longer any reason to delay the call.
    Released,
}

struct Entry {
    call: Arrival,
    since: Instant,
    status: Status,
    waker: Option<Waker>,
}

#[derive(Default)]
pub struct WaitList {
    /// The delayed calls, numbered in the order of their arrival. A call stays here until it is
    /// admitted or gives up.
    entries: BTreeMap<u64, Entry>,
    tally: Tally,
    /// The wakers of the calls that have been released or invited. It is `Some`, though perhaps
    /// empty, whenever there is such a call to wake.
    to_wake: Option<Vec<Waker>>,
}

/// The counts that follow from the entries' changes of status.
#[derive(Default)]
struct Tally {
    arrivals: u64,
    waiting: usize,
    invited: usize,
    longest: Duration,
    clock: DelayClock,
    /// When `clock` was last brought up to date.
    ticked: Option<Instant>,
}

impl Tally {
    fn tick(&mut self, now: Instant) {
        if let Some(last) = self.ticked.replace(now).filter(|_| self.waiting > 0) {
            self.clock.time += now.saturating_duration_since(last);
        }
    }

    fn set(&mut self, entry: &mut Entry, status: Status, now: Instant) {
        self.tick(now);
        match std::mem::replace(&mut entry.status, status) {
            Status::Waiting => {
                self.waiting -= 1;
                self.longest = self.longest.max(now.saturating_duration_since(entry.since));
            }
            Status::Invited => self.invited -= 1,
            // The gate did not delay the call after releasing it, so its wait starts again from
            // now.
            Status::Released => entry.since = now,
        }
        self.waiting += usize::from(status == Status::Waiting);
        self.invited += usize::from(status == Status::Invited);
    }
}

impl WaitList {
    /// Makes a call wait, and returns its number. If the call has waited before, `number` is the
    /// number that it had then.
    pub(super) fn join(&mut self, number: Option<u64>, call: Arrival, now: Instant) -> u64 {
        let number = number.unwrap_or_else(|| {
            self.tally.arrivals += 1;
            self.tally.arrivals
        });
        let new = Entry { call, since: now, status: Status::Released, waker: None };
        self.tally.set(self.entries.entry(number).or_insert(new), Status::Waiting, now);
        number
    }

    /// Removes a call. This method and the next two return a waker, which must be dropped outside
    /// the gate's lock.
    pub(super) fn remove(&mut self, number: u64, now: Instant) -> Option<Waker> {
        let mut entry = self.entries.remove(&number)?;
        self.tally.set(&mut entry, Status::Released, now);
        entry.waker
    }

    pub(super) fn admit(&mut self, number: u64, now: Instant) -> Option<Waker> {
        self.tally.clock.admitted += 1;
        self.remove(number, now)
    }

    pub(super) fn set_waker(&mut self, number: u64, waker: Waker) -> Option<Waker> {
        match self.entries.get_mut(&number) {
            Some(entry) => entry.waker.replace(waker),
            None => Some(waker),
        }
    }

    pub(super) fn take_wakers(&mut self) -> Option<Vec<Waker>> {
        self.to_wake.take()
    }

    pub(super) fn is_waiting(&self, number: u64) -> bool {
        self.entries.get(&number).is_some_and(|entry| entry.status == Status::Waiting)
    }

    pub fn len(&self) -> usize {
        self.tally.waiting
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The waiting calls, each with the time at which it began to wait.
    pub fn iter(&self) -> impl Iterator<Item = (&Arrival, Instant)> {
        let waiting = self.entries.values().filter(|entry| entry.status == Status::Waiting);
        waiting.map(|entry| (&entry.call, entry.since))
    }

    pub fn clock(&mut self, now: Instant) -> DelayClock {
        self.tally.tick(now);
        self.tally.clock
    }

    /// How many calls have had to wait, and the longest wait that has ended.
    pub fn delays(&self) -> (u64, Duration) {
        (self.tally.arrivals, self.tally.longest)
    }

    pub fn release(&mut self, now: Instant, chosen: impl FnMut(&Arrival) -> bool) {
        self.let_go(Status::Released, now, chosen);
    }

    pub fn invite(&mut self, now: Instant, chosen: impl FnMut(&Arrival) -> bool) {
        self.let_go(Status::Invited, now, chosen);
    }

    /// Makes the invited calls that have not entered yet wait again.
    pub fn withdraw_invitations(&mut self, now: Instant) {
        if self.tally.invited > 0 {
            self.withdraw(now, |status| status == Status::Invited);
        }
    }

    pub(super) fn withdraw_all(&mut self, now: Instant) {
        self.withdraw(now, |status| status != Status::Waiting);
    }

    fn withdraw(&mut self, now: Instant, chosen: impl Fn(Status) -> bool) {
        for entry in self.entries.values_mut().filter(|entry| chosen(entry.status)) {
            self.tally.set(entry, Status::Waiting, now);
        }
    }

    fn let_go(&mut self, status: Status, now: Instant, mut chosen: impl FnMut(&Arrival) -> bool) {
        let changing = |it: &&mut Entry| it.status != status && it.status != Status::Released;
        for entry in self.entries.values_mut().filter(changing) {
            if chosen(&entry.call) {
                self.tally.set(entry, status, now);
                self.to_wake.get_or_insert_default().extend(entry.waker.take());
            }
        }
    }
}
