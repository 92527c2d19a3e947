//! Threads.

use windows_sys::Win32::System::Threading::GetCurrentThreadId;

/// This thread's number, as debuggers show it.
pub(crate) fn kernel_id() -> i32 {
    // SAFETY: it has no preconditions.
    unsafe { GetCurrentThreadId() }.cast_signed()
}
