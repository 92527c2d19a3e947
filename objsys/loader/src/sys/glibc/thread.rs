//! Threads, their keys and their destructors.

use std::ffi::{c_int, c_void};
use std::ptr;

pub(crate) use libc::{
    EAGAIN, pthread_attr_t as Attributes, pthread_key_create as create_key,
    pthread_key_delete as delete_key, pthread_key_t as Key, pthread_setspecific as set_key,
    pthread_t as Id,
};

pub(crate) type Destructor = unsafe extern "C" fn(*mut c_void);

/// A thread's first function. `pthread_exit` and cancellation unwind through it.
pub(crate) type Start = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;

unsafe extern "C" {
    /// Calls `run(argument)` when this thread ends, and pins the library of `dso` until then.
    #[link_name = "__cxa_thread_atexit_impl"]
    pub(crate) fn at_thread_exit(run: Destructor, argument: *mut c_void, dso: *mut c_void)
    -> c_int;

    #[link_name = "pthread_create"]
    pub(crate) fn create(
        id: *mut Id,
        attributes: *const Attributes,
        start: Start,
        argument: *mut c_void,
    ) -> c_int;
}

/// The three nearest return addresses: into the calling function, into its caller, and one more,
/// because a sanitizer adds a frame. A missing frame gives zero.
#[inline(always)]
pub(crate) fn return_addresses() -> [usize; 3] {
    let mut frames = [ptr::null_mut(); 3];
    // SAFETY: `frames` has room for this many.
    unsafe { libc::backtrace(frames.as_mut_ptr(), frames.len() as c_int) };
    frames.map(<*mut c_void>::addr)
}
