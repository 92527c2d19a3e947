//! Waits with a deadline, which poll a condition instead of being signalled.
//!
//! Swaps and retirements wait for counters that callers change. Because they poll those counters, a
//! call never has to signal anyone, and no wake-up can be lost.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use generations::__private as shared;

/// How long a wait only yields the CPU, before it starts to sleep. Most waits end sooner than the
/// shortest sleep would.
pub const YIELDING: Duration = Duration::from_micros(100);

const PAUSES: shared::Backoff = shared::Backoff {
    spinning: Duration::from_micros(2),
    yielding: YIELDING,
    longest_sleep: Duration::from_millis(2),
};

/// The pauses of one wait, which get longer as the wait goes on.
pub struct Backoff(Instant);

impl Backoff {
    pub fn new() -> Self {
        Self(Instant::now())
    }

    pub fn pause(&self) {
        PAUSES.pause(self.0.elapsed());
    }
}

/// Calls `check` until it returns `Some`, or until the deadline. Before it gives up, it always
/// calls `check` once after the deadline has passed.
pub fn poll_until<T>(deadline: Instant, mut check: impl FnMut() -> Option<T>) -> Option<T> {
    let backoff = Backoff::new();
    loop {
        let expired = Instant::now() >= deadline;
        match check() {
            None if !expired => backoff.pause(),
            answer => return answer,
        }
    }
}

/// The moment `timeout` from now. Even `Duration::MAX` does not overflow.
pub fn after(timeout: Duration) -> Instant {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
    Instant::now() + timeout.min(CENTURY)
}

/// Locks a mutex, and ignores poisoning. Use it only if the mutex's data is consistent at every
/// point where code that has the lock can panic.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
