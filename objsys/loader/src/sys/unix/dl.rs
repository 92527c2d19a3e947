//! Opens libraries with the dynamic loader.

use std::ffi::{CStr, c_int, c_void};
use std::ptr::NonNull;

use super::fork::between_forks;

/// A reference to a loaded shared object. Dropping it leaves the object mapped.
pub(crate) struct Handle(pub(crate) NonNull<c_void>);

// SAFETY: the dynamic loader takes a handle from any thread.
unsafe impl Send for Handle {}
// SAFETY: as above.
unsafe impl Sync for Handle {}

/// # Safety
/// Unless `flags` has `RTLD_NOLOAD`, this runs the library's constructors.
pub(crate) unsafe fn dlopen(name: &CStr, flags: c_int) -> Result<Handle, String> {
    // SAFETY: `name` is a C string, and the caller answers for the code that runs.
    let handle = between_forks(|| unsafe { libc::dlopen(name.as_ptr(), libc::RTLD_NOW | flags) });
    NonNull::new(handle).map(Handle).ok_or_else(take_error)
}

fn take_error() -> String {
    // SAFETY: the message is null, or a C string that lasts until this thread's next `dl` call.
    unsafe {
        NonNull::new(libc::dlerror()).map_or_else(String::new, |message| {
            CStr::from_ptr(message.as_ptr()).to_string_lossy().into_owned()
        })
    }
}

impl Handle {
    /// Loads a library, binding all its symbols now and exporting none.
    ///
    /// # Safety
    /// Runs the library's constructors.
    pub(crate) unsafe fn open(name: &CStr) -> Result<Self, String> {
        // SAFETY: the caller's promise.
        unsafe { dlopen(name, libc::RTLD_LOCAL) }
    }

    pub(crate) fn symbol(&self, name: &CStr) -> Option<NonNull<c_void>> {
        // SAFETY: the handle is open for as long as it is used, and `name` is a C string.
        NonNull::new(unsafe { libc::dlsym(self.0.as_ptr(), name.as_ptr()) })
    }
}
