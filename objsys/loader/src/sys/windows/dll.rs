//! Windows's own loader.

use std::ffi::{CStr, OsStr, c_void};
use std::io;
use std::path::Path;
use std::ptr::{self, NonNull};

use windows_sys::Win32::Foundation::{FreeLibrary, HMODULE};
use windows_sys::Win32::System::Diagnostics::Debug::{SEM_FAILCRITICALERRORS, SetThreadErrorMode};
use windows_sys::Win32::System::LibraryLoader::{
    GetModuleHandleExW, GetProcAddress, LOAD_WITH_ALTERED_SEARCH_PATH, LoadLibraryExW,
};

use super::process::wide;

/// A name or a path as the loader takes it. Windows would add `.dll` to a path with no extension,
/// unless it ends with a dot.
fn dll_name(name: &OsStr) -> Vec<u16> {
    let mut name = name.to_owned();
    if Path::new(&name).is_absolute() && Path::new(&name).extension().is_none() {
        name.push(".");
    }
    wide(name)
}

/// One reference to a loaded DLL. Only [`close`](Self::close) gives it back.
pub(super) struct Handle(HMODULE);

// SAFETY: the value is an address that any thread may give to the loader.
unsafe impl Send for Handle {}
// SAFETY: as above.
unsafe impl Sync for Handle {}

impl Handle {
    /// Loads a DLL by its name or its path. Its own folder is not searched for its dependencies.
    ///
    /// # Safety
    /// This runs the code of the DLL and its dependencies, which must be sound.
    pub(super) unsafe fn open(name: impl AsRef<OsStr>) -> io::Result<Self> {
        // SAFETY: the caller's promise.
        unsafe { Self::load(name.as_ref(), 0) }
    }

    /// Loads the DLL at an absolute path, and looks for its dependencies beside it first.
    ///
    /// # Safety
    /// As for [`open`](Self::open).
    pub(super) unsafe fn open_among_neighbours(path: &Path) -> io::Result<Self> {
        // SAFETY: the caller's promise.
        unsafe { Self::load(path.as_os_str(), LOAD_WITH_ALTERED_SEARCH_PATH) }
    }

    unsafe fn load(name: &OsStr, flags: u32) -> io::Result<Self> {
        let (name, mut mode) = (dll_name(name), 0);
        // SAFETY: the caller's promise, and `name` ends with a zero. The error mode keeps Windows
        // from showing a dialog box.
        unsafe {
            SetThreadErrorMode(SEM_FAILCRITICALERRORS, &mut mode);
            let module = LoadLibraryExW(name.as_ptr(), ptr::null_mut(), flags);
            let result =
                if module.is_null() { Err(io::Error::last_os_error()) } else { Ok(Self(module)) };
            SetThreadErrorMode(mode, ptr::null_mut());
            result
        }
    }

    /// A new reference to the DLL with this name or path, if it is loaded.
    pub(super) fn existing(name: impl AsRef<OsStr>) -> Option<Self> {
        let mut module = ptr::null_mut();
        // SAFETY: the name ends with a zero, and `module` is valid for writes.
        (unsafe { GetModuleHandleExW(0, dll_name(name.as_ref()).as_ptr(), &mut module) } != 0)
            .then_some(Self(module))
    }

    /// The address at which it is mapped.
    pub(super) fn base(&self) -> usize {
        self.0.addr()
    }

    pub(super) fn symbol(&self, name: &CStr) -> Option<NonNull<c_void>> {
        // SAFETY: this reference keeps the DLL loaded, and `name` is a C string.
        NonNull::new(unsafe { GetProcAddress(self.0, name.as_ptr().cast()) }? as *mut c_void)
    }

    /// # Safety
    /// Nothing may need the DLL to stay mapped for this reference, or use this handle again.
    pub(super) unsafe fn close(&self) {
        // SAFETY: the caller's promise.
        unsafe { FreeLibrary(self.0) };
    }
}
