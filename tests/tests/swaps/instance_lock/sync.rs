//! What the lock is built from, in loom's versions.

use std::cell::Cell;
use std::sync::LockResult;
use std::sync::atomic::Ordering::{self, Relaxed};
use std::time::Duration;

pub use loom::sync::{Mutex, MutexGuard};

/// One more attempt reaches every state that many would.
pub const SPINS: u32 = 1;
pub const YIELDS: u32 = 0;

thread_local! {
    /// Makes every operation on the state `Relaxed`. All of loom's threads run on this one.
    pub static WEAKENED: Cell<bool> = const { Cell::new(false) };
}

fn chosen(order: Ordering) -> Ordering {
    if WEAKENED.get() { Relaxed } else { order }
}

#[derive(Default)]
pub struct AtomicUsize(loom::sync::atomic::AtomicUsize);

impl AtomicUsize {
    pub fn load(&self, order: Ordering) -> usize {
        self.0.load(chosen(order))
    }

    pub fn fetch_add(&self, value: usize, order: Ordering) -> usize {
        self.0.fetch_add(value, chosen(order))
    }

    pub fn fetch_sub(&self, value: usize, order: Ordering) -> usize {
        self.0.fetch_sub(value, chosen(order))
    }

    pub fn fetch_and(&self, value: usize, order: Ordering) -> usize {
        self.0.fetch_and(value, chosen(order))
    }

    pub fn fetch_or(&self, value: usize, order: Ordering) -> usize {
        self.0.fetch_or(value, chosen(order))
    }

    pub fn compare_exchange(
        &self,
        old: usize,
        new: usize,
        set: Ordering,
        get: Ordering,
    ) -> Result<usize, usize> {
        self.0.compare_exchange(old, new, chosen(set), chosen(get))
    }

    pub fn fetch_update(
        &self,
        set: Ordering,
        get: Ordering,
        update: impl FnMut(usize) -> Option<usize>,
    ) -> Result<usize, usize> {
        self.0.fetch_update(chosen(set), chosen(get), update)
    }
}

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
