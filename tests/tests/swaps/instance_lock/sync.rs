//! What the lock is built from, in loom's versions.

use std::sync::LockResult;
use std::time::Duration;

pub use loom::sync::{Mutex, MutexGuard};

pub use crate::weakened::AtomicUsize;

/// One more attempt reaches every state that many would.
pub const SPINS: u32 = 1;
pub const YIELDS: u32 = 0;

#[derive(Default)]
pub struct Condvar(loom::sync::Condvar);

impl Condvar {
    /// It never times out, so loom reports a lost wake-up as a deadlock.
    pub fn wait_timeout_while<'a, T>(
        &self,
        mut guard: MutexGuard<'a, T>,
        _: Duration,
        mut must_wait: impl FnMut(&mut T) -> bool,
    ) -> LockResult<(MutexGuard<'a, T>, ())> {
        while must_wait(&mut guard) {
            guard = self.0.wait(guard).unwrap();
        }
        Ok((guard, ()))
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }
}
