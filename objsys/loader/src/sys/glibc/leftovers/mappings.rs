//! Which library mapped each range of addresses.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::sys::glibc::fork::{ForkLock, Global};
use crate::sys::glibc::process;

/// The end and the owner of each range, by its start. No two overlap.
struct Ranges(BTreeMap<usize, (usize, usize)>);

impl Global for Ranges {
    fn instance() -> &'static ForkLock<Self> {
        static RANGES: ForkLock<Ranges> = ForkLock::new(Ranges(BTreeMap::new()));
        &RANGES
    }
}

/// A call could not be recorded, so the table is no longer good enough to unmap by. It is set
/// before that call is made, and read after the library has retired.
static MISSED: AtomicBool = AtomicBool::new(false);

/// Registers the lock with `fork` before any library can register handlers that map memory.
pub(super) fn prepare() {
    drop(Ranges::lock());
}

/// Runs `access` with the table, unless this is a signal handler that has interrupted such a call.
fn with_ranges<T>(access: impl FnOnce(&mut Ranges) -> T) -> Option<T> {
    thread_local! {
        static INSIDE: Cell<bool> = const { Cell::new(false) };
    }
    if INSIDE.replace(true) {
        MISSED.store(true, SeqCst);
        return None;
    }
    let result = access(&mut Ranges::lock());
    INSIDE.set(false);
    Some(result)
}

fn end_of(start: usize, length: usize) -> usize {
    start.saturating_add(length).checked_next_multiple_of(process::page_size()).unwrap_or(usize::MAX)
}

impl Ranges {
    /// Returns the owner of the address `start`, if it had one.
    fn remove(&mut self, start: usize, end: usize) -> Option<usize> {
        let mut first_owner = None;
        while start < end
            && let Some((&from, &(to, owner))) = self.0.range(..end).next_back()
            && to > start
        {
            self.0.remove(&from);
            if to > end {
                self.0.insert(end, (to, owner));
            }
            if from < start {
                self.0.insert(from, (start, owner));
            }
            first_owner = (from <= start).then_some(owner);
        }
        first_owner
    }
}

pub(super) fn insert(start: usize, length: usize, owner: usize) {
    let end = end_of(start, length);
    if start < end && start.is_multiple_of(process::page_size()) {
        with_ranges(|ranges| {
            ranges.remove(start, end);
            ranges.0.insert(start, (end, owner));
        });
    }
}

/// Returns the owner of the address `start`, if it had one.
pub(super) fn remove(start: usize, length: usize) -> Option<usize> {
    // The kernel refuses any other address, and then nothing changes.
    let is_valid = start.is_multiple_of(process::page_size());
    with_ranges(|ranges| is_valid.then(|| ranges.remove(start, end_of(start, length))))??
}

/// Forgets the mappings of `owner`, and unmaps them if `unmap`. Returns the number and the size in
/// all of those that are left.
///
/// # Safety
/// With `unmap`, no other code may use those mappings, or have unmapped them.
pub(super) unsafe fn settle(owner: usize, unmap: bool) -> (usize, u64) {
    let take = |ranges: &mut Ranges| Vec::from_iter(ranges.0.extract_if(.., |_, it| it.1 == owner));
    let mut own = with_ranges(take).unwrap_or_default();
    if unmap && !MISSED.load(SeqCst) {
        own.retain(|&(start, (end, _))| {
            // SAFETY: the caller's promise.
            unsafe { libc::munmap(ptr::with_exposed_provenance_mut(start), end - start) != 0 }
        });
    }
    (own.len(), own.iter().map(|(start, (end, _))| (end - start) as u64).sum())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_removal_splits_and_trims_ranges() {
        let mut ranges = Ranges(BTreeMap::from([(10, (20, 1)), (20, (30, 2)), (40, (50, 3))]));
        assert_eq!(ranges.remove(12, 14), Some(1));
        assert_eq!(ranges.remove(18, 42), Some(1));
        assert_eq!(ranges.remove(30, 44), None);
        assert_eq!(ranges.remove(46, 46), None);
        assert_eq!(Vec::from_iter(ranges.0), [(10, (12, 1)), (14, (18, 1)), (44, (50, 3))]);
    }
}
