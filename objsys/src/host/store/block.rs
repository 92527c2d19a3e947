//! Bytes that a reader can go on using after it has released its shard's lock.
//!
//! Decoding an entry runs a plugin's code, which may be slow or may use the store again, so it must
//! run with no lock. A copy would double the cost of a large value, and a reference count would
//! make every entry larger and every read a write to it. So readers pin an epoch instead, and a
//! dropped block is freed once those readers are done.

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use crossbeam_epoch::{Collector, Guard, LocalHandle};

use crate::host::wait::{after, poll_until};

/// Not the default collector, whose garbage could run the program's destructors inside a plugin's
/// call, and whose readers could keep blocks from being freed.
static COLLECTOR: LazyLock<Collector> = LazyLock::new(Collector::new);

/// A thread gathers some dozens of smaller blocks before it hands them on to be freed.
const FREE_PROMPTLY: usize = 16 << 10;

/// While it lives, no block that is dropped is freed.
pub struct Pin(Guard);

#[inline]
pub fn pin() -> Pin {
    thread_local!(static HANDLE: LocalHandle = COLLECTOR.register());
    // A thread-local's destructor may use a store after the handle is gone.
    Pin(HANDLE.try_with(LocalHandle::pin).unwrap_or_else(|_| COLLECTOR.register().pin()))
}

/// Frees what this thread has dropped, and waits at most `limit` for readers that delay that.
pub fn free_dropped(limit: Duration) {
    let freed = Arc::new(AtomicBool::new(false));
    let flag = freed.clone();
    // Garbage is freed in the order in which it was handed on.
    pin().0.defer(move || flag.store(true, Relaxed));
    poll_until(after(limit), || {
        pin().0.flush();
        freed.load(Relaxed).then_some(())
    });
}

/// A `Box<[u8]>` that is never changed, and is freed only after the present pins have ended.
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
        // SAFETY: only `drop` leads to the free.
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
            // The first flush hands it on. Each advances the epoch if it can, and it takes two.
            (0..3).for_each(|_| pin().0.flush());
        }
    }
}
