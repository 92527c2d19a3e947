//! Thread-locals. A library's code stays mapped, so each thread runs its own destructors as it ends.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use crate::image::Image;

thread_local! {
    static TOKENS: RefCell<Vec<Box<dyn Send>>> = const { RefCell::new(Vec::new()) };
}

/// Drops `token` when this thread ends. It is leaked if that is already past.
pub(crate) fn drop_at_thread_exit(token: Box<dyn Send>) {
    let token = ManuallyDrop::new(token);
    let _ = TOKENS.try_with(|tokens| tokens.borrow_mut().push(ManuallyDrop::into_inner(token)));
}

/// No thread's destructors keep a library from retiring.
pub(crate) fn threads_using(_: &Arc<Image>) -> usize {
    0
}

/// Retirement ends before this step.
pub(crate) fn try_close(image: &Arc<Image>) -> bool {
    image.try_close()
}

/// Retirement ends before this step.
///
/// # Safety
/// Nothing is required here.
pub(crate) unsafe fn destroy_remaining(_: &Arc<Image>) {}
