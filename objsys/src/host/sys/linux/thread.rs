//! Threads.

/// This thread's number, as `top` and debuggers show it.
pub(crate) fn kernel_id() -> i32 {
    // SAFETY: it has no preconditions. glibc has had a wrapper only since 2.30.
    unsafe { libc::syscall(libc::SYS_gettid) as i32 }
}
