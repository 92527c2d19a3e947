//! Thread-locals. A library's code stays mapped, so each thread runs its own destructors as it ends.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use crate::image::Image;

thread_local! {
    static TOKENS: RefCell<Vec<Box<dyn Send>>> = const { RefCell::new(Vec::new()) };
}

/// Drops `token` when this thread ends. If the thread has already destroyed its list of tokens, this
/// one is leaked.
pub(crate) fn drop_at_thread_exit(token: Box<dyn Send>) {
    let token = ManuallyDrop::new(token);
    let _ = TOKENS.try_with(|tokens| tokens.borrow_mut().push(ManuallyDrop::into_inner(token)));
}

/// Returns zero, because a library never waits for a thread's destructors here.
pub(crate) fn threads_using(_: &Arc<Image>) -> usize {
    0
}

/// This is never called, because retirement ends before it would unmap the library.
pub(crate) fn try_close(image: &Arc<Image>) -> bool {
    image.try_close()
}

/// This is never called, because retirement ends before it would unmap the library.
///
/// # Safety
/// It has no requirements. It is `unsafe` to match the other systems.
pub(crate) unsafe fn destroy_remaining(_: &Arc<Image>) {}
