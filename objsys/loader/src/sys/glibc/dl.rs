//! The dynamic loader.

use std::ffi::{CStr, c_int, c_void};
use std::ops::Range;
use std::ptr::NonNull;
use std::slice;

use super::fork::between_forks;

/// A reference to a loaded shared object. Dropping it leaves the object mapped.
pub(crate) struct Handle(NonNull<c_void>);

// SAFETY: the dynamic loader takes a handle from any thread.
unsafe impl Send for Handle {}
// SAFETY: as above.
unsafe impl Sync for Handle {}

/// # Safety
/// Unless `flags` has `RTLD_NOLOAD`, this runs the library's constructors.
unsafe fn dlopen(name: &CStr, flags: c_int) -> Result<Handle, String> {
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

    /// Takes another reference to a library, if it is loaded.
    pub(crate) fn existing(name: &CStr) -> Option<Self> {
        // SAFETY: `RTLD_NOLOAD` runs nothing.
        unsafe { dlopen(name, libc::RTLD_NOLOAD) }.ok()
    }

    pub(crate) fn symbol(&self, name: &CStr) -> Option<NonNull<c_void>> {
        // SAFETY: the handle is open until `close`, and `name` is a C string.
        NonNull::new(unsafe { libc::dlsym(self.0.as_ptr(), name.as_ptr()) })
    }

    /// # Safety
    /// Nothing may use this handle again, nor the library unless another handle keeps it.
    pub(crate) unsafe fn close(&self) {
        // SAFETY: the caller's promise.
        between_forks(|| unsafe { libc::dlclose(self.0.as_ptr()) });
    }
}

/// Offers the C maths library to everything loaded from now on, as a C program would.
pub(crate) fn export_libm() -> bool {
    // SAFETY: libm is part of the C library.
    unsafe { dlopen(c"libm.so.6", libc::RTLD_GLOBAL) }.is_ok()
}

/// Whether the dynamic loader takes the value of an absolute symbol as it is. Before glibc 2.28
/// it adds the load address.
pub(crate) fn honours_absolute_symbols() -> bool {
    // SAFETY: the version is a static C string.
    let version = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) }.to_string_lossy();
    version.split('.').map(|part| part.parse().unwrap_or(0)).ge([2_u32, 28])
}

/// The addresses of the loaded library that was opened as `name`. Works while another thread is
/// running that library's constructors.
pub(crate) fn extent(name: &CStr) -> Option<Range<usize>> {
    type Search<'a> = (&'a CStr, Option<Range<usize>>);

    unsafe extern "C" fn visit(
        info: *mut libc::dl_phdr_info,
        _: usize,
        search: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid record, and the pointer that `extent` gave it.
        let (info, (name, found)) = unsafe { (&*info, &mut *search.cast::<Search>()) };
        // SAFETY: a name that is not null is a C string.
        if info.dlpi_name.is_null() || unsafe { CStr::from_ptr(info.dlpi_name) } != *name {
            return 0;
        }
        // SAFETY: the record points to this many program headers.
        let headers = unsafe { slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
        *found = headers
            .iter()
            .filter(|header| header.p_type == libc::PT_LOAD)
            .map(|header| {
                let start = info.dlpi_addr.wrapping_add(header.p_vaddr) as usize;
                start..start + header.p_memsz as usize
            })
            .reduce(|first, next| first.start..next.end);
        1
    }

    let mut search: Search = (name, None);
    // SAFETY: `visit` expects a `Search`, and this one outlives the call.
    between_forks(|| unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) });
    search.1
}
