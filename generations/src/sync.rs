//! The one switch between `std` and loom, so that the shipped code is what loom checks.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

#[cfg(loom)]
pub(crate) use loom::{
    sync::{Condvar, Mutex, MutexGuard, atomic},
    thread,
};
#[cfg(not(loom))]
pub(crate) use std::{
    sync::{Condvar, Mutex, MutexGuard, atomic},
    thread,
};

/// Locks `mutex`, and ignores poisoning. That is safe because no user code, which could panic, runs
/// while the protected data is half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// When a wait gives up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadline(Option<Instant>);

impl Deadline {
    pub(crate) const NEVER: Self = Self(None);

    pub(crate) fn after(timeout: Duration) -> Self {
        // Loom needs every run to be repeatable, so under loom a deadline never passes.
        Self(Instant::now().checked_add(timeout).filter(|_| !cfg!(loom)))
    }

    pub(crate) fn remaining(self) -> Duration {
        self.0.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()))
    }

    pub(crate) fn passed(self) -> bool {
        self.remaining().is_zero()
    }

    /// Sleeps on `condvar`, until the deadline at most.
    pub(crate) fn wait<'a, T>(
        self,
        condvar: &Condvar,
        guard: MutexGuard<'a, T>,
    ) -> MutexGuard<'a, T> {
        if self.0.is_none() {
            return condvar.wait(guard).unwrap_or_else(PoisonError::into_inner);
        }
        let woken = condvar.wait_timeout(guard, self.remaining());
        woken.unwrap_or_else(PoisonError::into_inner).0
    }
}

/// Runs user code, and catches any panic in it. Returns whether the code panicked.
pub(crate) fn contain_panic(code: impl FnOnce()) -> bool {
    use std::panic::{AssertUnwindSafe, catch_unwind};
    let Err(payload) = catch_unwind(AssertUnwindSafe(code)) else {
        return false;
    };
    // The payload's own destructor may panic too.
    if let Err(payload) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
        std::mem::forget(payload);
    }
    true
}
