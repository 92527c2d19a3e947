//! The mediator of a swap: it counts calls, and holds new ones back.
//!
//! ```text
//!   Open ──drain──▶ Draining ──block──▶ Blocked ──seal──▶ Sealed ──finish──▶ Finished
//!     ▲                │                   │
//!     └────────────────┴──────reopen───────┘
//! ```
//!
//! Safety rests on one step: sealing fails if the stage has changed, or any call has been admitted,
//! since the quiet moment before the state was saved. Nothing is published before that. So until
//! then it is safe to admit any call at all, and the rest only decides whether the swap succeeds.
//!
//! Each closing has a time limit, and a held caller that sees it pass reopens the gate by itself.
//! So the limit holds even if the swap's thread is stuck.
//!
//! `tests/tests/swaps/mediator` checks this very file with loom.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::{Arc, PoisonError};
use std::task::{Poll, Waker};
use std::time::Instant;

use super::sync::{AtomicU64, Condvar, Mutex, MutexGuard, YIELDING, yield_now};

const OPEN: u64 = 0;
/// Holds back blocking and async calls.
const DRAINING: u64 = 1;
/// Holds back all calls.
const BLOCKED: u64 = 2;
/// Holds back all calls, and cannot be reopened.
const SEALED: u64 = 3;
/// Admits nothing and holds nothing back: its callers look at their slot again.
const FINISHED: u64 = 4;

/// Counts the calls that are running. The stage is in the bits below.
const CALL: u64 = 1 << 3;
/// Counts all calls ever admitted, so that an unchanged word means that none came and went.
const ADMISSION: u64 = 1 << 32;

pub struct Gate {
    /// The stage and the counts share a word, so no call is admitted after a stage that forbids it.
    word: AtomicU64,
    /// The stage changes only under this lock, so no waiter misses a change.
    line: Mutex<Line>,
    changed: Condvar,
}

/// The calls that are held back.
struct Line {
    limit: Instant,
    /// Numbered in the order of their arrival.
    calls: BTreeMap<u64, (Marks, Option<Waker>)>,
    arrivals: u64,
    /// The one that may go in regardless.
    invited: Option<u64>,
}

/// What tells one kind of held call from another: numbers for its thread and for its method.
pub type Marks = [usize; 2];

/// A moment at which the gate was blocked and no call was in the old versions.
pub struct Quiet(u64);

/// An admitted call.
pub struct Pass<'a>(&'a Gate);

/// A held call's place in line.
pub struct Place {
    gate: Arc<Gate>,
    number: u64,
    short: bool,
}

/// Async calls that are no longer held back. Dropping it wakes them, which runs foreign code.
pub struct Released(Vec<Waker>);

fn holds_back(word: u64, short: bool) -> bool {
    matches!((word % CALL, short), (DRAINING, false) | (BLOCKED | SEALED, _))
}

/// The callers' side.
impl Gate {
    /// Counts a call, unless it has to wait or to look at its slot again.
    ///
    /// An `urgent` call is one that the calls inside may be waiting for: it was invited, or its
    /// thread is inside already.
    pub fn admit(&self, short: bool, urgent: bool) -> Option<Pass<'_>> {
        let admit = |word| {
            let allowed = word % CALL < SEALED && (urgent || !holds_back(word, short));
            allowed.then_some(word.wrapping_add(ADMISSION + CALL))
        };
        // Acquire pairs with the Release in `set`, so a caller that is sent back sees the new route.
        self.word.fetch_update(Acquire, Acquire, admit).ok().map(|_| Pass(self))
    }

    /// Sleeps while such a call is held back, and returns whether it was invited in.
    pub fn wait(self: Arc<Self>, short: bool, marks: Marks) -> bool {
        let began = Instant::now();
        while began.elapsed() < YIELDING {
            if !holds_back(self.word.load(Relaxed), short) {
                return false;
            }
            yield_now();
        }
        self.join(short, marks).wait()
    }

    pub fn join(self: Arc<Self>, short: bool, marks: Marks) -> Place {
        let mut line = self.lock();
        let number = line.arrivals;
        line.arrivals += 1;
        line.calls.insert(number, (marks, None));
        drop(line);
        Place { gate: self, number, short }
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        // Release pairs with the Acquire in `quiet`, so `save` sees the call's effects.
        self.0.word.fetch_sub(CALL, Release);
    }
}

impl Place {
    /// [`Gate::wait`] for an async call.
    pub fn poll(&self, waker: &Waker) -> Poll<bool> {
        // Wakers are cloned and dropped outside the lock.
        let mut waker = Some(waker.clone());
        let mut line = self.gate.lock();
        if let Some((_, stored)) = line.calls.get_mut(&self.number) {
            std::mem::swap(stored, &mut waker);
        }
        self.look(line).map_or(Poll::Pending, Poll::Ready)
    }

    fn wait(&self) -> bool {
        let (mut line, changed) = (self.gate.lock(), &self.gate.changed);
        loop {
            line = match self.look(line) {
                Ok(invited) => return invited,
                Err(line) if self.gate.stage(&line) == SEALED => {
                    changed.wait(line).unwrap_or_else(PoisonError::into_inner)
                }
                Err(line) => {
                    let left = line.limit.saturating_duration_since(Instant::now());
                    let woken = changed.wait_timeout(line, left);
                    woken.unwrap_or_else(PoisonError::into_inner).0
                }
            };
        }
    }

    /// Returns whether the call is invited, or gives the lock back if it has to go on waiting.
    fn look<'a>(&self, line: MutexGuard<'a, Line>) -> Result<bool, MutexGuard<'a, Line>> {
        let stage = self.gate.stage(&line);
        if !holds_back(stage, self.short) {
            Ok(false)
        } else if line.invited == Some(self.number) {
            Ok(true)
        } else if stage != SEALED && Instant::now() >= line.limit {
            self.gate.release(line, OPEN);
            Ok(false)
        } else {
            Err(line)
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut line = self.gate.lock();
        line.invited.take_if(|invited| *invited == self.number);
        let _waker = line.calls.remove(&self.number);
        drop(line);
    }
}

/// The swap's side.
impl Gate {
    pub fn new() -> Self {
        let line =
            Line { limit: Instant::now(), calls: BTreeMap::new(), arrivals: 0, invited: None };
        Self { word: AtomicU64::new(OPEN), line: Mutex::new(line), changed: Condvar::new() }
    }

    pub fn drain(&self, limit: Instant) {
        self.close(DRAINING, limit);
    }

    pub fn block(&self, limit: Instant) {
        self.close(BLOCKED, limit);
    }

    /// How many calls had a pass a moment ago.
    pub fn running(&self) -> usize {
        (self.word.load(Relaxed) % ADMISSION / CALL) as usize
    }

    /// How many calls are in line.
    pub fn held(&self) -> usize {
        self.lock().calls.len()
    }

    /// Lets one held call in: the oldest of those with the lowest `rank`.
    pub fn invite(&self, rank: impl Fn(Marks) -> u32) -> Option<Marks> {
        let mut line = self.lock();
        let calls = line.calls.iter_mut();
        let (&number, (marks, waker)) = calls.min_by_key(|(_, (marks, _))| rank(*marks))?;
        let (marks, _woken) = (*marks, Released(Vec::from_iter(waker.take())));
        line.invited = Some(number);
        drop(line);
        self.changed.notify_all();
        Some(marks)
    }

    /// Whether the invited call has yet to leave the line.
    pub fn is_inviting(&self) -> bool {
        self.lock().invited.is_some()
    }

    pub fn withdraw_invitation(&self) {
        self.lock().invited = None;
    }

    /// Looks for a quiet moment. `no_holds` tells whether the long calls have ended.
    ///
    /// A long call takes its hold before it gives up its pass. So while the word stays the same,
    /// with no call running, holds can only fall.
    pub fn quiet(&self, no_holds: impl FnOnce() -> bool) -> Option<Quiet> {
        // Acquire pairs with the Release of each pass's drop.
        let word = self.word.load(Acquire);
        (word % ADMISSION == BLOCKED && no_holds() && self.word.load(Relaxed) == word)
            .then_some(Quiet(word))
    }

    /// Commits to the swap, unless the gate has been reopened or has admitted a call since.
    pub fn seal(&self, Quiet(word): Quiet) -> bool {
        let _line = self.lock();
        self.word.compare_exchange(word, word - BLOCKED + SEALED, AcqRel, Acquire).is_ok()
    }

    /// Lets short calls flow again, but not yet long ones.
    pub fn unblock(&self) {
        let line = self.lock();
        if self.stage(&line) == BLOCKED {
            self.release(line, DRAINING);
        }
    }

    pub fn reopen(&self) {
        self.release(self.lock(), OPEN);
    }

    /// Sends all callers back to their slots, none of which may lead here any more.
    pub fn finish(&self) -> Released {
        self.release(self.lock(), FINISHED)
    }

    fn close(&self, stage: u64, limit: Instant) {
        let mut line = self.lock();
        line.limit = limit;
        self.set(stage);
    }

    fn release(&self, mut line: MutexGuard<'_, Line>, stage: u64) -> Released {
        self.set(stage);
        let anyone = !line.calls.is_empty();
        let wakers = line.calls.values_mut().filter_map(|call| call.1.take());
        let released = Released(wakers.collect());
        drop(line);
        if anyone {
            self.changed.notify_all();
        }
        released
    }

    /// The lock orders this with every change of stage.
    fn stage(&self, _locked: &Line) -> u64 {
        self.word.load(Relaxed) % CALL
    }

    fn set(&self, stage: u64) {
        // Release pairs with the Acquire in `admit`.
        _ = self.word.fetch_update(AcqRel, Acquire, |word| Some(word - word % CALL + stage));
    }

    fn lock(&self) -> MutexGuard<'_, Line> {
        self.line.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Released {
    fn drop(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }
}
