//! Bytes that a reader can go on using after it has released its shard's lock.
//!
//! Decoding an entry runs a plugin's code, which may be slow or may use the store again. So
//! decoding must happen with no lock taken. Copying the bytes first would double the cost of
//! reading a large value. A reference count would make every entry larger, and every read would
//! write to that count. So a reader pins an epoch of `crossbeam-epoch` instead, and a dropped block
//! is freed only once the readers that were pinned at that time are done.

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use crossbeam_epoch::{Collector, Guard, LocalHandle};

use crate::host::wait::{after, poll_until};

/// The stores have a collector of their own. With the default collector, a store operation could
/// run the program's deferred destructors inside a plugin's call, and the program's own readers
/// could keep blocks from being freed.
static COLLECTOR: LazyLock<Collector> = LazyLock::new(Collector::new);

/// A block of this size or more is freed as soon as possible. A thread collects a few dozen smaller
/// blocks before it hands them to the collector.
const FREE_PROMPTLY: usize = 16 << 10;

/// A pinned epoch. A block that is dropped while a pin exists is not freed until that pin ends.
pub struct Pin(Guard);

#[inline]
pub fn pin() -> Pin {
    thread_local!(static HANDLE: LocalHandle = COLLECTOR.register());
    // A thread-local's destructor may use a store after the handle is gone.
    Pin(HANDLE.try_with(LocalHandle::pin).unwrap_or_else(|_| COLLECTOR.register().pin()))
}

/// Frees the blocks that this thread has dropped. It waits at most `limit` for readers that still
/// have them pinned.
pub fn free_dropped(limit: Duration) {
    let freed = Arc::new(AtomicBool::new(false));
    let flag = freed.clone();
    // The collector frees garbage in order, so this flag is set after the earlier blocks are freed.
    pin().0.defer(move || flag.store(true, Relaxed));
    poll_until(after(limit), || {
        pin().0.flush();
        freed.load(Relaxed).then_some(())
    });
}

/// A `Box<[u8]>` that never changes. When it is dropped, it is freed only after every pin that
/// exists at that moment has ended.
pub struct Block(NonNull<[u8]>);

// SAFETY: it owns plain bytes, which nothing writes.
unsafe impl Send for Block {}
// SAFETY: as for `Send`.
unsafe impl Sync for Block {}

impl Block {
    pub fn new(bytes: Box<[u8]>) -> Self {
        Self(Box::leak(bytes).into())
    }

    #[inline]
    pub fn read<'pin>(&self, _: &'pin Pin) -> &'pin [u8] {
        // SAFETY: the pin exists while `self` is borrowed, so it began before `drop` defers the
        // free. Both use `COLLECTOR`, which runs that only after the pin has ended.
        unsafe { self.0.as_ref() }
    }
}

impl Deref for Block {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are freed only after `self` is dropped.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        let bytes = self.0;
        // SAFETY: the bytes came from a box, and any thread may free them. Once the present pins
        // have ended, nothing refers to them.
        unsafe { pin().0.defer_unchecked(move || drop(Box::from_raw(bytes.as_ptr()))) };
        if bytes.len() >= FREE_PROMPTLY {
            // The first flush hands the block to the collector. Each flush advances the epoch if it
            // can, and the block is freed after two advances.
            (0..3).for_each(|_| pin().0.flush());
        }
    }
}
