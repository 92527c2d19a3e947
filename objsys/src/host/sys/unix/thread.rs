//! Identifies threads.

/// This thread's number, as `top` and debuggers show it. It is zero except on Linux and macOS.
pub(crate) fn kernel_id() -> i32 {
    cfg_select! {
        target_os = "linux" => {
            // SAFETY: it has no preconditions. glibc has had a wrapper only since 2.30.
            unsafe { libc::syscall(libc::SYS_gettid) as i32 }
        }
        target_vendor = "apple" => {
            let mut id = 0;
            // SAFETY: the thread is this one, and `id` is valid for writes.
            unsafe { libc::pthread_threadid_np(libc::pthread_self(), &mut id) };
            id as i32
        }
        _ => 0,
    }
}
