//! The loader's own threads.

use std::ffi::{CStr, c_void};
use std::mem::{self, MaybeUninit};
use std::ptr;

/// The stack size that Rust gives its threads. musl's default of 128 KiB is too small for many
/// destructors.
const SMALLEST_STACK: usize = 2 << 20;

/// Starts a detached thread, and returns whether that worked. This avoids `std::thread::spawn`,
/// which takes locks that a forked child may have inherited in a locked state.
pub(crate) fn spawn(body: fn()) -> bool {
    extern "C" fn start(body: *mut c_void) -> *mut c_void {
        // SAFETY: `spawn` passes a `fn()`.
        unsafe { mem::transmute::<*mut c_void, fn()>(body)() };
        ptr::null_mut()
    }

    let (mut id, mut attributes, mut stack) = (MaybeUninit::uninit(), MaybeUninit::uninit(), 0);
    let attributes = attributes.as_mut_ptr();
    // SAFETY: the attributes are used only between `pthread_attr_init` and `pthread_attr_destroy`,
    // and `start` gets the argument that it expects.
    unsafe {
        if libc::pthread_attr_init(attributes) != 0 {
            return false;
        }
        libc::pthread_attr_getstacksize(attributes, &mut stack);
        libc::pthread_attr_setstacksize(attributes, stack.max(SMALLEST_STACK));
        libc::pthread_attr_setdetachstate(attributes, libc::PTHREAD_CREATE_DETACHED);
        let result = libc::pthread_create(id.as_mut_ptr(), attributes, start, body as *mut c_void);
        libc::pthread_attr_destroy(attributes);
        result == 0
    }
}

/// Names this thread, on Linux and macOS. A name of more than 15 bytes may be ignored.
pub(crate) fn set_name(name: &CStr) {
    cfg_select! {
        target_os = "linux" => {
            // SAFETY: `name` is a C string.
            unsafe { libc::pthread_setname_np(libc::pthread_self(), name.as_ptr()) };
        }
        target_vendor = "apple" => {
            // SAFETY: `name` is a C string.
            unsafe { libc::pthread_setname_np(name.as_ptr()) };
        }
        _ => {
            let _ = name;
        }
    }
}
