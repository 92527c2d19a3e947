//! Files and folders.

use std::fs::File;
use std::io;
use std::path::Path;
use std::ptr;

use windows_sys::Win32::Foundation::LocalFree;
use windows_sys::Win32::Security::Authorization::{
    ConvertStringSecurityDescriptorToSecurityDescriptorW, SDDL_REVISION_1,
};
use windows_sys::Win32::Security::SECURITY_ATTRIBUTES;
use windows_sys::Win32::Storage::FileSystem::CreateDirectoryW;
use windows_sys::w;

use super::process::wide;

/// Opens a file for reading. Others may still write to it, rename it or remove it.
pub(crate) fn open_without_blocking(path: &Path) -> io::Result<File> {
    File::open(path)
}

/// Creates a folder that no other user can enter. It fails if the name is taken.
pub(crate) fn create_private_folder(path: &Path) -> io::Result<()> {
    // Full access for the owner and the system, here and below, and nothing inherited.
    let rules = w!("D:P(A;OICI;FA;;;OW)(A;OICI;FA;;;SY)");
    let mut security = SECURITY_ATTRIBUTES {
        nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
        ..Default::default()
    };
    let descriptor = &raw mut security.lpSecurityDescriptor;
    // SAFETY: both strings end with a zero, and the descriptor is freed once, after its last use.
    unsafe {
        let created = ConvertStringSecurityDescriptorToSecurityDescriptorW(
            rules,
            SDDL_REVISION_1,
            descriptor,
            ptr::null_mut(),
        ) != 0
            && CreateDirectoryW(wide(path).as_ptr(), &security) != 0;
        let result = if created { Ok(()) } else { Err(io::Error::last_os_error()) };
        LocalFree(security.lpSecurityDescriptor);
        result
    }
}
