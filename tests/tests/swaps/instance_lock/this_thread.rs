//! The lock's record of each thread, for loom's threads.

use std::cell::RefCell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::lock::{Lock, Mode};

static NEXT_ID: AtomicUsize = AtomicUsize::new(4);

loom::thread_local! {
    static ID: usize = NEXT_ID.fetch_add(4, Relaxed);
    static FRAMES: RefCell<Vec<Mode>> = RefCell::default();
}

/// It is never used again. A real thread's id is, but only after that thread's writes are visible, and
/// loom would not know that.
pub fn id() -> usize {
    ID.with(|id| *id)
}

/// A model has only one lock.
pub struct Frame;

impl Frame {
    pub fn run<R>(_: &Lock, mode: Mode, work: impl FnOnce() -> R) -> R {
        FRAMES.with(|frames| frames.borrow_mut().push(mode));
        let result = work();
        FRAMES.with(|frames| frames.borrow_mut().pop());
        result
    }

    pub fn find(_: &Lock) -> Option<Mode> {
        FRAMES.with(|frames| frames.borrow().last().copied())
    }
}
