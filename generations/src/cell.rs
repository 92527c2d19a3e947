//! A single value that can be replaced while readers are using it.

use std::fmt;
use std::marker::PhantomData;

use crate::domain::Domain;
use crate::read::Guard;
use crate::sync::atomic::AtomicPtr;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

/// A value that is read with one load, and replaced without waiting for its readers.
///
/// ```
/// let domain = generations::Domain::new();
/// let ports = generations::Cell::new(&domain, vec![80]);
/// ports.update(|old| [old.as_slice(), &[443]].concat());
/// assert_eq!(ports.read(&domain.enter()), &[80, 443]);
/// ```
pub struct Cell<T> {
    /// Always comes from `Box::into_raw`. Writers store it with Release, and readers load it with
    /// Acquire.
    value: AtomicPtr<T>,
    domain: Domain,
    /// As with `Arc`, sharing a cell between threads both shares its values and sends them.
    _values: PhantomData<std::sync::Arc<T>>,
}

impl<T> Cell<T> {
    /// Makes a cell whose readers enter `domain`.
    pub fn new(domain: &Domain, value: T) -> Self {
        let value = AtomicPtr::new(Box::into_raw(Box::new(value)));
        Self { value, domain: domain.clone(), _values: PhantomData }
    }

    /// Returns the current value. The reference stays valid as long as the guard, even if the value
    /// is replaced meanwhile.
    ///
    /// # Panics
    ///
    /// If `guard` belongs to another domain.
    #[inline(always)]
    #[track_caller]
    pub fn read<'g>(&'g self, guard: &'g Guard<'_>) -> &'g T {
        self.domain.check(guard);
        // SAFETY: a value is freed only with the cell, or a grace period after it was replaced,
        // and the result borrows both the cell and a guard of its domain.
        unsafe { &*self.value.load(Acquire) }
    }

    /// Returns the current value for writing. This needs no guard, because there can be no readers
    /// while the cell is borrowed exclusively.
    pub fn get_mut(&mut self) -> &mut T {
        // SAFETY: every reference to the value borrows the cell, so there is no other.
        unsafe { &mut *self.value.load(Relaxed) }
    }

    /// The domain that the cell's readers enter.
    #[inline]
    pub fn domain(&self) -> &Domain {
        &self.domain
    }
}

impl<T: Send + 'static> Cell<T> {
    /// Publishes `value`, and [defers](Domain::defer) dropping the old one.
    ///
    /// ```
    /// let domain = generations::Domain::new();
    /// let limit = generations::Cell::new(&domain, 10);
    /// limit.replace(20);
    /// assert_eq!(*limit.read(&domain.enter()), 20);
    /// ```
    pub fn replace(&self, value: T) {
        let old = self.value.swap(Box::into_raw(Box::new(value)), AcqRel);
        // SAFETY: the swap unpublished the old value, and gave it to this thread alone.
        unsafe { retire(&self.domain, old) };
    }

    /// Calls `change` on the current value, publishes the result, and defers dropping the old
    /// value.
    ///
    /// No update is lost: if another writer replaces the value first, `change` runs again on the
    /// new value.
    pub fn update(&self, mut change: impl FnMut(&T) -> T) {
        let guard = self.domain.enter();
        let old = loop {
            let old = self.value.load(Acquire);
            // SAFETY: the guard keeps the old value alive. So its address cannot be reused either,
            // which would fool the compare-and-swap.
            let new = Box::into_raw(Box::new(change(unsafe { &*old })));
            if self.value.compare_exchange(old, new, AcqRel, Relaxed).is_ok() {
                break old;
            }
            // SAFETY: `new` was never published.
            drop(unsafe { Box::from_raw(new) });
        };
        drop(guard);
        // SAFETY: the exchange unpublished the old value, and gave it to this thread alone.
        unsafe { retire(&self.domain, old) };
    }
}

/// Drops a box after a grace period.
///
/// # Safety
///
/// `old` comes from `Box::into_raw`, the caller owns it, and guards that are entered from now on
/// cannot reach it.
pub(crate) unsafe fn retire<T: Send + 'static>(domain: &Domain, old: *mut T) {
    // Readers may still use the value, so it cannot be a `Box` yet, since a `Box` must be the only
    // pointer. `AtomicPtr` serves as a raw pointer that is `Send`.
    let old = std::sync::atomic::AtomicPtr::new(old);
    // SAFETY: after the grace period, no reader has a reference to the value.
    domain.defer(move || drop(unsafe { Box::from_raw(old.into_inner()) }));
}

impl<T> Drop for Cell<T> {
    fn drop(&mut self) {
        // SAFETY: every reference to the value borrows the cell, so none is left.
        drop(unsafe { Box::from_raw(self.value.load(Relaxed)) });
    }
}

impl<T: fmt::Debug> fmt::Debug for Cell<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cell").field(self.read(&self.domain.enter())).finish()
    }
}
