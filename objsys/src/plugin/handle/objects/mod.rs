//! Trait objects in signatures. Each crosses as a handle to an object with no name, so it keeps its
//! library mapped for as long as it lives.
//!
//! For a closure, an iterator, a stream or a future, the macro declares a private interface with
//! one method, and implements that for a [`Confined`] box.

mod pointer;
#[cfg(feature = "futures")]
pub mod stream;

use std::cell::Cell;
use std::mem::forget;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use pointer::{DynEntries, Lent, Pointer, absent, share_boxed, share_counted};

/// A number for this thread. Unlike an address, it is not given to another thread later. A
/// `ThreadId` would need `thread::current()`, whose thread-local can delay an unload.
fn this_thread() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    thread_local! {
        static NUMBER: Cell<u64> = const { Cell::new(0) };
    }
    if NUMBER.get() == 0 {
        // Relaxed, since the numbers need only differ.
        NUMBER.set(NEXT.fetch_add(1, Relaxed));
    }
    NUMBER.get()
}

/// A value that can be reached only through `&mut`. If it is not `Send`, it can also be reached
/// only on the thread that made it.
pub struct Confined<T> {
    value: Option<T>,
    thread: Option<u64>,
}

// SAFETY: a value that is not `Send` is neither used nor dropped on any other thread.
unsafe impl<T> Send for Confined<T> {}
// SAFETY: a shared reference gives no access to the value.
unsafe impl<T> Sync for Confined<T> {}

impl<T> Confined<T> {
    pub fn sendable(value: T) -> Self
    where
        T: Send,
    {
        Self { value: Some(value), thread: None }
    }

    /// For a value that is not `Send`. The receiver's box is not `Send` either, so a receiver in
    /// Rust keeps it on this thread.
    pub fn local(value: T) -> Self {
        Self { value: Some(value), thread: Some(this_thread()) }
    }

    fn is_reachable(&self) -> bool {
        self.thread.is_none_or(|thread| thread == this_thread())
    }

    pub fn get(&mut self) -> &mut T {
        assert!(self.is_reachable(), "a box that is not `Send` was used on another thread");
        self.value.as_mut().expect("an `FnOnce` or a future was used twice")
    }

    pub fn take(&mut self) -> T {
        self.get();
        self.value.take().expect("`get` found it")
    }
}

impl<T> Drop for Confined<T> {
    fn drop(&mut self) {
        if !self.is_reachable() {
            forget(self.value.take());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::Confined;

    #[test]
    fn a_later_thread_is_not_taken_for_the_one_that_made_a_value() {
        let value = thread::spawn(|| Confined::local(())).join().unwrap();
        assert!(!thread::spawn(move || value.is_reachable()).join().unwrap());
    }
}
