//! The gate that a swap puts in front of its objects. It counts the calls that are inside the old
//! versions, and can make new calls wait.
//!
//! ```text
//!   Open ──block──▶ Blocked ──seal──▶ Sealed ──finish──▶ Finished
//!     ▲                │
//!     └─────reopen─────┘
//! ```
//!
//! An open gate admits every short call. It admits a blocking or async call if its [`Policy`]
//! allows that. A blocked gate admits a call only if the calls that are already inside may be
//! waiting for it.
//!
//! Safety rests on the step of sealing. Before the swap saves the state, it finds a *quiet moment*,
//! when the gate is blocked and no call is inside. Sealing fails if the gate has admitted a call or
//! changed its stage since that moment, and the swap publishes nothing until the gate is sealed. So
//! before sealing it is safe to admit any call at all. The policy only affects whether the swap
//! succeeds, and how long callers wait.
//!
//! `tests/tests/swaps/mediator` compiles these same files, and checks them with loom.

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
/// The gate admits no call, and cannot be reopened.
const SEALED: u64 = 2;
/// The gate neither admits nor delays calls. Each caller reads its slot's route again.
const FINISHED: u64 = 3;

/// The unit in which the word counts the calls that have a pass. The stage is in the two bits below
/// it.
const CALL: u64 = 1 << 2;
/// The unit in which the word counts all the calls that were ever admitted. So if the word is
/// unchanged, no call has entered and left meanwhile.
const ADMISSION: u64 = 1 << 32;

pub struct Gate {
    /// The stage and both counts are in one word, so that a call checks the stage and counts itself
    /// in one atomic step.
    word: AtomicU64,
    /// The stage changes only under this lock, so no waiter misses a change.
    state: Mutex<State>,
    changed: Condvar,
}

pub struct State {
    pub policy: Policy,
    pub waiting: WaitList,
    /// The gate reopens at this time if calls are waiting, unless it has been sealed by then.
    pub limit: Option<Instant>,
    /// The swap's waker. It is taken and woken when a call begins to wait, or when the last tracked
    /// call leaves.
    pub swap: Option<Waker>,
}

/// A moment at which the gate was blocked and no call was in the old versions.
#[derive(Clone, Copy)]
pub struct Quiet(u64);

/// The proof that a call was admitted. The gate counts the call until this is dropped.
pub struct Pass<'a>(&'a Gate);

/// A call that the policy knows to be inside. `P` is the pass or the hold that protects the call.
pub struct Tracked<P> {
    gate: Arc<Gate>,
    number: u64,
    /// It is acquired and dropped under the gate's lock, so that the policy's count of holds is
    /// exact.
    protection: Option<P>,
    pub restarts: bool,
}

/// A delayed call's entry in the wait list.
pub struct Waiter {
    gate: Arc<Gate>,
    number: u64,
}

/// Wakers that are woken when this is dropped. Waking runs an executor's code, so drop this only
/// while no lock is taken.
#[derive(Default)]
pub struct Wakers(Vec<Waker>);

/// The callers' side.
impl Gate {
    /// Admits and counts a call, unless the stage forbids that. A short call needs nothing more.
    ///
    /// A call is `urgent` if the calls inside may be waiting for it. A blocked gate admits only
    /// urgent calls.
    pub fn pass(&self, urgent: bool) -> Option<Pass<'_>> {
        let admit = |word: u64| {
            let allowed = word % CALL == OPEN || (urgent && word % CALL == BLOCKED);
            allowed.then_some(word.wrapping_add(ADMISSION + CALL))
        };
        // Acquire pairs with the Release in `set`, so a caller that is sent back sees the new route.
        self.word.fetch_update(Acquire, Acquire, admit).ok().map(|_| Pass(self))
    }

    /// Admits a call, or else returns `None`. If the caller should wait before it asks again,
    /// `waiter` is set to what it should wait on.
    ///
    /// A call is `nested` if its thread is already inside a call through this gate. `protect` turns
    /// the pass into whatever protects the call. If that is a hold, `protect` must take the hold
    /// before it drops the pass.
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

    /// Returns the pass or the hold, without telling the gate. This is for a forked child, where
    /// the gate's lock may belong to a thread that no longer exists.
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
            // An invited future that has not entered yet is not being polled. The task that has
            // just polled this late call would poll that future next, and the future would then be
            // stuck inside too.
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

    /// Like [`wait`](Self::wait), for an async call.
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

    /// Runs `change` under the gate's lock, and then wakes the calls that `change` has released or
    /// invited.
    pub fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.lock();
        let result = change(&mut state);
        self.wake(state);
        result
    }

    /// Makes every new call wait, but no later than `limit`.
    pub fn block(&self, limit: Instant) {
        let mut state = self.lock();
        state.limit = Some(limit);
        state.waiting.withdraw_all(Instant::now());
        self.set(BLOCKED);
    }

    /// Returns how many calls had a pass a moment ago, and a number that changes with each
    /// admission.
    pub fn passes(&self) -> (u64, u64) {
        let word = self.word.load(Relaxed);
        (word % ADMISSION / CALL, word / ADMISSION)
    }

    /// Returns a quiet moment if there is one now. `no_holds` tells whether all blocking and async
    /// calls have ended.
    ///
    /// A blocking or async call takes its hold before it drops its pass. So while no call has a
    /// pass and the word stays the same, the number of holds can only fall.
    pub fn quiet(&self, no_holds: impl FnOnce() -> bool) -> Option<Quiet> {
        // Acquire pairs with the Release of each pass's drop.
        let word = self.word.load(Acquire);
        (word % ADMISSION == BLOCKED && no_holds() && self.is_still(Quiet(word)))
            .then_some(Quiet(word))
    }

    /// Whether the gate was still unchanged since the quiet moment when this looked, so that
    /// sealing could succeed.
    pub fn is_still(&self, Quiet(word): Quiet) -> bool {
        self.word.load(Relaxed) == word
    }

    /// Commits to the swap, and returns whether that succeeded. `until` is the time at which
    /// publishing is expected to end.
    ///
    /// It fails if the gate has been reopened or has admitted a call since the quiet moment. It
    /// also fails if calls are waiting and `until` is past their limit.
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

    /// Sends all waiting callers back to read their slots' routes again. No route may lead to this
    /// gate any more.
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

    /// The result is exact if the caller has the lock, since the stage changes only under the lock.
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
