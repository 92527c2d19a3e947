//! Files.

use std::fs::File;
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::AsRawHandle;
use std::path::Path;

use windows_sys::Win32::Foundation::ERROR_SHARING_VIOLATION;
use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_BASIC_INFO, FILE_FLAG_BACKUP_SEMANTICS, FILE_SHARE_DELETE,
    FILE_SHARE_READ, FileBasicInfo, GetFileInformationByHandle, GetFileInformationByHandleEx,
};

/// A value that changes whenever a file is written to or replaced.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Revision {
    identity: [u32; 3],
    size: [u32; 2],
    times: [i64; 2],
}

impl Revision {
    /// This fails while a writer keeps readers out, so the file counts as changed when it is closed.
    pub(crate) fn of(path: &Path) -> io::Result<Self> {
        // The flag lets a folder be opened too.
        let file =
            File::options().read(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)?;
        let (mut info, mut times) =
            (BY_HANDLE_FILE_INFORMATION::default(), FILE_BASIC_INFO::default());
        let (handle, size) = (file.as_raw_handle(), size_of_val(&times) as u32);
        // SAFETY: the handle is open, and each call gets the structure that it fills.
        let is_read = unsafe {
            GetFileInformationByHandle(handle, &mut info) != 0
                && GetFileInformationByHandleEx(
                    handle,
                    FileBasicInfo,
                    (&raw mut times).cast(),
                    size,
                ) != 0
        };
        if !is_read {
            return Err(io::Error::last_os_error());
        }
        Ok(Self {
            identity: [info.dwVolumeSerialNumber, info.nFileIndexHigh, info.nFileIndexLow],
            size: [info.nFileSizeHigh, info.nFileSizeLow],
            times: [times.LastWriteTime, times.ChangeTime],
        })
    }
}

/// Whether something has the file open for writing. No notification tells when a writer is done.
///
/// This keeps new writers out for an instant, so call it only for a file that is about to be read.
pub(crate) fn has_writer(path: &Path) -> bool {
    let opened =
        File::options().read(true).share_mode(FILE_SHARE_READ | FILE_SHARE_DELETE).open(path);
    opened.is_err_and(|error| error.raw_os_error() == Some(ERROR_SHARING_VIOLATION.cast_signed()))
}
