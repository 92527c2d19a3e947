//! A large table, of which only the pages in use take memory.

use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::{ptr, slice};

/// `LENGTH` values that begin as zeros, and are never freed. A signal handler may use them.
pub(super) struct Reserved<T, const LENGTH: usize>(AtomicPtr<T>);

impl<T: Sync, const LENGTH: usize> Reserved<T, LENGTH> {
    /// # Safety
    /// Zeros must be a valid `T`.
    pub(super) const unsafe fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// Makes the table, unless there is no memory for it.
    pub(super) fn prepare(&self) -> Option<()> {
        if self.get().is_empty() {
            let (size, access) = (LENGTH * size_of::<T>(), libc::PROT_READ | libc::PROT_WRITE);
            let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
            // SAFETY: the kernel picks a free address. The loser of a race unmaps its own table.
            unsafe {
                let new = libc::mmap(ptr::null_mut(), size, access, kind, -1, 0);
                if new == libc::MAP_FAILED {
                    return None;
                }
                // Without this, touching one value could commit a whole huge page.
                libc::madvise(new, size, libc::MADV_NOHUGEPAGE);
                if self.0.compare_exchange(ptr::null_mut(), new.cast(), AcqRel, Acquire).is_err() {
                    libc::munmap(new, size);
                }
            }
        }
        Some(())
    }

    /// The table, which is empty until `prepare` has succeeded.
    pub(super) fn get(&self) -> &[T] {
        // Pairs with the exchange in `prepare`.
        let start = self.0.load(Acquire);
        // SAFETY: the table is never unmapped, and zeros are a valid `T`.
        if start.is_null() { &[] } else { unsafe { slice::from_raw_parts(start, LENGTH) } }
    }
}
