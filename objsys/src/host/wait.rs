//! Bounded waits for conditions that nobody signals.
//!
//! Swaps and retirements wait for counters that callers change. Polling them keeps all signalling
//! off the call path, and cannot lose a wake-up.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use generations::__private as shared;

/// How long a wait yields before it starts to sleep. Most end sooner than a sleep could.
pub const YIELDING: Duration = Duration::from_micros(100);

const PAUSES: shared::Backoff = shared::Backoff {
    spinning: Duration::from_micros(2),
    yielding: YIELDING,
    longest_sleep: Duration::from_millis(2),
};

/// One wait, whose pauses lengthen as it goes on.
pub struct Backoff(Instant);

impl Backoff {
    pub fn new() -> Self {
        Self(Instant::now())
    }

    pub fn pause(&self) {
        PAUSES.pause(self.0.elapsed());
    }
}

/// Polls until `check` gives an answer. It always gets one look, and one after the deadline.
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

/// Locks a mutex whose data is whole at every point where code that has it locked can panic.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
