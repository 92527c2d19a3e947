//! What a swap puts in front of its objects: it counts calls, and makes new ones wait.
//!
//! ```text
//!   Open ──block──▶ Blocked ──seal──▶ Sealed ──finish──▶ Finished
//!     ▲                │
//!     └─────reopen─────┘
//! ```
//!
//! An open gate admits every short call, and the blocking and async calls that its [`Policy`] lets
//! in. A blocked gate admits only calls that those inside may be waiting for.
//!
//! Safety rests on one step: sealing fails if the stage has changed, or any call has been admitted,
//! since the quiet moment before the state was saved. Nothing is published before that. So until
//! then it is safe to admit any call at all, and the policy only decides whether the swap succeeds
//! and how long callers wait.
//!
//! `tests/tests/swaps/mediator` checks these very files with loom.

mod waiting;

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::{Arc, PoisonError};
use std::task::{Poll, Waker};
use std::time::Instant;

pub use waiting::{Arrival, DelayClock, WaitList};

use super::policy::Policy;
use super::sync::{AtomicU64, Condvar, Mutex, MutexGuard, YIELDING, yield_now};

const OPEN: u64 = 0;
const BLOCKED: u64 = 1;
/// Admits nothing, and cannot be reopened.
const SEALED: u64 = 2;
/// Admits nothing and delays nothing: its callers look at their slot again.
const FINISHED: u64 = 3;

/// Counts the calls that have a pass. The stage is in the bits below.
const CALL: u64 = 1 << 2;
/// Counts all calls ever admitted, so that an unchanged word means that none came and went.
const ADMISSION: u64 = 1 << 32;

pub struct Gate {
    /// The stage and the counts share a word, so no call is admitted after a stage that forbids it.
    word: AtomicU64,
    /// The stage changes only under this lock, so no waiter misses a change.
    state: Mutex<State>,
    changed: Condvar,
}

pub struct State {
    pub policy: Policy,
    pub waiting: WaitList,
    /// No call is delayed past this, unless the gate is sealed by then.
    pub limit: Option<Instant>,
    /// Is woken once, when a call begins to wait or the last tracked call leaves.
    pub swap: Option<Waker>,
}

/// A moment at which the gate was blocked and no call was in the old versions.
#[derive(Clone, Copy)]
pub struct Quiet(u64);

/// An admitted call.
pub struct Pass<'a>(&'a Gate);

/// A call that the policy knows to be inside, with the pass or the hold that protects it.
pub struct Tracked<P> {
    gate: Arc<Gate>,
    number: u64,
    /// Taken and dropped under the gate's lock, so that the policy's count of holds is exact.
    protection: Option<P>,
    pub restarts: bool,
}

/// A delayed call's entry in the wait list.
pub struct Waiter {
    gate: Arc<Gate>,
    number: u64,
}

/// Wakes these when it is dropped. That runs foreign code, so it must happen under no lock.
#[derive(Default)]
pub struct Wakers(Vec<Waker>);

/// The callers' side.
impl Gate {
    /// Counts a call, unless the stage forbids it. This is all that a short call needs.
    ///
    /// An `urgent` call is one that the calls inside may be waiting for.
    pub fn pass(&self, urgent: bool) -> Option<Pass<'_>> {
        let admit = |word: u64| {
            let allowed = word % CALL == OPEN || (urgent && word % CALL == BLOCKED);
            allowed.then_some(word.wrapping_add(ADMISSION + CALL))
        };
        // Acquire pairs with the Release in `set`, so a caller that is sent back sees the new route.
        self.word.fetch_update(Acquire, Acquire, admit).ok().map(|_| Pass(self))
    }

    /// Admits a call, or else leaves in `waiter` what to wait for before asking again.
    ///
    /// A `nested` call comes from a thread that is inside already. `protect` may exchange the pass
    /// for a hold, which it must take before it drops the pass.
    pub fn ask<'a, P>(
        self: &'a Arc<Self>,
        call: Arrival,
        nested: bool,
        waiter: &mut Option<Waiter>,
        protect: impl FnOnce(Pass<'a>) -> P,
    ) -> Option<Tracked<P>> {
        waiter.take_if(|it| !Arc::ptr_eq(&it.gate, self));
        let number = waiter.as_ref().map(|it| it.number);
        let (mut state, now) = (self.lock(), Instant::now());
        let urgent = nested || number.is_some_and(|it| !state.waiting.is_waiting(it));
        if (urgent || call.short || state.policy.lets_in(&call, now))
            && let Some(pass) = self.pass(urgent)
        {
            let _waker = number.and_then(|number| state.waiting.admit(number, now));
            let clock = state.waiting.clock(now);
            let number = state.policy.enter(call, urgent, clock, now);
            let protection = Some(protect(pass));
            drop(state);
            *waiter = None;
            return Some(Tracked { gate: self.clone(), number, protection, restarts: false });
        }
        match self.stage() {
            FINISHED => {}
            OPEN | BLOCKED if state.limit.is_some_and(|limit| now >= limit) => {
                self.release(state, OPEN);
            }
            _ => {
                let number = state.waiting.join(number, call, now);
                let _swap = Wakers(Vec::from_iter(state.swap.take()));
                drop(state);
                waiter.get_or_insert_with(|| Waiter { gate: self.clone(), number });
            }
        }
        None
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        // Release pairs with the Acquire in `quiet`, so `save` sees the call's effects.
        self.0.word.fetch_sub(CALL, Release);
    }
}

impl<P> Tracked<P> {
    pub fn protection(&self) -> &P {
        self.protection.as_ref().expect("only `drop` and `into_protection` take it")
    }

    /// Tells the policy that the call's future is being polled.
    pub fn polled(&self, waker: &Waker) {
        // Wakers are cloned and dropped outside the lock.
        let waker = waker.clone();
        let _previous = self.gate.lock().policy.polled(self.number, waker, Instant::now());
    }

    /// Leaves the gate out of it. In a forked child, its lock may belong to a thread that is gone.
    pub fn into_protection(mut self) -> P {
        let protection = self.protection.take().expect("only `drop` and this take it");
        std::mem::forget(self);
        protection
    }
}

impl<P> Drop for Tracked<P> {
    fn drop(&mut self) {
        let (mut state, now) = (self.gate.lock(), Instant::now());
        self.protection = None;
        let clock = state.waiting.clock(now);
        let left = state.policy.leave(self.number, self.restarts, clock, now);
        if left.was_late {
            // An invited future that has not come yet is not being polled. Whatever has just
            // polled this call would poll that one next, and it would be stuck inside in turn.
            state.waiting.withdraw_invitations(now);
        }
        let _swap = Wakers(Vec::from_iter(state.swap.take_if(|_| left.was_last)));
        drop(state);
    }
}

impl Waiter {
    /// Sleeps until the call should ask again.
    pub fn wait(&self) {
        let (gate, began) = (&self.gate, Instant::now());
        while began.elapsed() < YIELDING && matches!(gate.stage(), BLOCKED | SEALED) {
            yield_now();
        }
        let mut state = gate.lock();
        while state.waiting.is_waiting(self.number) {
            state = gate.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }

    /// [`wait`](Self::wait) for an async call.
    pub fn poll(&self, waker: &Waker) -> Poll<()> {
        // Wakers are cloned and dropped outside the lock.
        let waker = waker.clone();
        let mut state = self.gate.lock();
        let _previous = state.waiting.set_waker(self.number, waker);
        let is_waiting = state.waiting.is_waiting(self.number);
        drop(state);
        if is_waiting { Poll::Pending } else { Poll::Ready(()) }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let _waker = self.gate.lock().waiting.remove(self.number, Instant::now());
    }
}

/// The swap's side.
impl Gate {
    pub fn new() -> Self {
        let (policy, waiting) = (Policy::new(Instant::now()), WaitList::default());
        let state = Mutex::new(State { policy, waiting, limit: None, swap: None });
        Self { word: AtomicU64::new(OPEN), state, changed: Condvar::new() }
    }

    /// Runs `change` under the gate's lock, and then wakes the calls that it has let go.
    pub fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.lock();
        let result = change(&mut state);
        self.wake(state);
        result
    }

    /// Makes every new call wait, until `limit` at most.
    pub fn block(&self, limit: Instant) {
        let mut state = self.lock();
        state.limit = Some(limit);
        state.waiting.withdraw_all(Instant::now());
        self.set(BLOCKED);
    }

    /// How many calls had a pass a moment ago, and a number that changes with each admission.
    pub fn passes(&self) -> (u64, u64) {
        let word = self.word.load(Relaxed);
        (word % ADMISSION / CALL, word / ADMISSION)
    }

    /// Looks for a quiet moment. `no_holds` tells whether the long calls have ended.
    ///
    /// A long call takes its hold before it gives up its pass. So while the word stays the same,
    /// with no call running, holds can only fall.
    pub fn quiet(&self, no_holds: impl FnOnce() -> bool) -> Option<Quiet> {
        // Acquire pairs with the Release of each pass's drop.
        let word = self.word.load(Acquire);
        (word % ADMISSION == BLOCKED && no_holds() && self.is_still(Quiet(word)))
            .then_some(Quiet(word))
    }

    /// Whether the gate could still be sealed a moment ago.
    pub fn is_still(&self, Quiet(word): Quiet) -> bool {
        self.word.load(Relaxed) == word
    }

    /// Commits to the swap, unless the gate has been reopened or has admitted a call since, or the
    /// calls that are waiting could not be let go by their limit if publishing lasts `until`.
    pub fn seal(&self, Quiet(word): Quiet, until: Instant) -> bool {
        let state = self.lock();
        (state.waiting.is_empty() || state.limit.is_some_and(|limit| until <= limit))
            && self.word.compare_exchange(word, word - BLOCKED + SEALED, AcqRel, Acquire).is_ok()
    }

    /// Reopens the gate if calls are waiting past its limit. A timer calls this, so that the limit
    /// is kept even while the swap is stuck in `save`.
    pub fn expire(&self) {
        let state = self.lock();
        let expired = state.limit.is_some_and(|limit| Instant::now() >= limit);
        if expired && self.stage() < SEALED && !state.waiting.is_empty() {
            self.release(state, OPEN);
        }
    }

    pub fn reopen(&self) {
        self.release(self.lock(), OPEN);
    }

    /// Sends all callers back to their slots, none of which may lead here any more.
    pub fn finish(&self) -> Wakers {
        self.release(self.lock(), FINISHED)
    }

    fn release(&self, mut state: MutexGuard<'_, State>, stage: u64) -> Wakers {
        let now = Instant::now();
        self.set(stage);
        state.limit = None;
        state.policy.open(now);
        state.waiting.release(now, |_| true);
        self.wake(state)
    }

    fn wake(&self, mut state: MutexGuard<'_, State>) -> Wakers {
        let Some(wakers) = state.waiting.take_wakers() else {
            return Wakers::default();
        };
        drop(state);
        self.changed.notify_all();
        Wakers(wakers)
    }

    /// Exact under the lock, which orders it with every change of stage.
    fn stage(&self) -> u64 {
        self.word.load(Relaxed) % CALL
    }

    fn set(&self, stage: u64) {
        // Release pairs with the Acquire in `pass`.
        _ = self.word.fetch_update(AcqRel, Acquire, |word| Some(word - word % CALL + stage));
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl From<Vec<Waker>> for Wakers {
    fn from(wakers: Vec<Waker>) -> Self {
        Self(wakers)
    }
}

impl Drop for Wakers {
    fn drop(&mut self) {
        self.0.drain(..).for_each(Waker::wake);
    }
}
