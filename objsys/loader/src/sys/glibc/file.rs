//! Files, and copies of them that live only in memory.

use std::ffi::{CString, c_int};
use std::fs::{File, Permissions};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::{ptr, slice};

use super::rewrite::Rewrite;
use crate::sys::unix::file::check_size_limit;

/// The longest label that `memfd_create` takes.
const LABEL_LIMIT: usize = 249;

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Creates a file with no name in any folder, with room for `size` bytes. The file name of
/// `label` shows in `/proc/<pid>/maps`.
fn anonymous(label: &Path, size: u64) -> io::Result<File> {
    check_size_limit(size)?;
    let label = label.file_name().unwrap_or_default().as_bytes();
    let label = CString::new(&label[..label.len().min(LABEL_LIMIT)])?;
    let create = |extra| {
        let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING | extra;
        // SAFETY: `label` is a C string.
        check(unsafe { libc::memfd_create(label.as_ptr(), flags) })
    };
    // `MFD_NOEXEC_SEAL` forbids `execve`, but allows executable mappings. The setting
    // `vm.memfd_noexec` can require the flag, and kernels before 6.3 reject it, so both ways are
    // tried.
    let descriptor = create(libc::MFD_NOEXEC_SEAL).or_else(|_| create(0))?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    let file = unsafe { File::from_raw_fd(descriptor) };
    file.set_permissions(Permissions::from_mode(0o400))?;
    Ok(file)
}

fn add_seals(file: &File, seals: c_int) -> io::Result<()> {
    // SAFETY: `F_ADD_SEALS` takes an integer and touches no memory.
    let add =
        |seals: c_int| check(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_ADD_SEALS, seals) });
    match add(seals) {
        // The kernel refuses `F_SEAL_WRITE` while it is using one of the pages itself, as during
        // reclaim. `F_SEAL_FUTURE_WRITE` does not check the pages, and is just as good here,
        // because this file has no writable mapping.
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
            add(seals & !libc::F_SEAL_WRITE | libc::F_SEAL_FUTURE_WRITE)
        }
        result => result,
    }
    .map(drop)
}

/// An [`anonymous`] file, readable as a slice.
pub(crate) struct PrivateCopy {
    start: *const u8,
    len: usize,
    /// `None` once it is sealed.
    file: Option<File>,
}

// SAFETY: it owns its mapping, whose bytes change only through `&mut self`.
unsafe impl Send for PrivateCopy {}
// SAFETY: as above.
unsafe impl Sync for PrivateCopy {}

impl PrivateCopy {
    /// Copies the first `size` bytes of `source`, or all that it has if that is less.
    pub(crate) fn of(source: &File, size: u64, label: &Path) -> io::Result<Self> {
        let mut file = anonymous(label, size + Rewrite::GROWTH_LIMIT)?;
        let len = io::copy(&mut source.take(size), &mut file)? as usize;
        add_seals(&file, libc::F_SEAL_SHRINK)?;
        // SAFETY: the kernel picks a free address.
        let start = unsafe {
            libc::mmap(
                ptr::null_mut(),
                // `mmap` refuses a length of zero. A source that was emptied during the copy is
                // refused later, with `ErrorKind::Changed`.
                len.max(1),
                libc::PROT_READ,
                libc::MAP_PRIVATE,
                file.as_raw_fd(),
                0,
            )
        };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { start: start.cast(), len, file: Some(file) })
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: the mapping lives as long as `self`, which owns the file's only descriptor and
        // writes only through `&mut self`. The seal keeps every page backed.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }

    pub(crate) fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.as_ref().expect("sealing consumes the copy").write_all_at(bytes, offset)
    }

    /// Makes the file immutable, and returns it.
    pub(crate) fn seal(mut self) -> io::Result<File> {
        let file = self.file.take().expect("only this takes the file");
        add_seals(&file, libc::F_SEAL_WRITE | libc::F_SEAL_GROW | libc::F_SEAL_SEAL)?;
        Ok(file)
    }
}

impl Drop for PrivateCopy {
    fn drop(&mut self) {
        // SAFETY: this is the range that `mmap` returned, and no borrow of it is left.
        unsafe { libc::munmap(self.start.cast_mut().cast(), self.len.max(1)) };
    }
}
