//! What the watcher asks about files.
//!
//! While a file is open, Windows can refuse to rename another file over it, or to give it to a
//! writer that shares it with nobody. A watcher that opened its file at every look would make a
//! deployment fail now and then. The standard library's `metadata`, `is_dir` and `read_link` all
//! open the file, so this module asks by name instead.

use std::fs::{self, File};
use std::io;
use std::os::windows::ffi::OsStrExt;
use std::os::windows::fs::OpenOptionsExt;
use std::path::{self, Path, PathBuf};

use windows_sys::Wdk::Foundation::OBJECT_ATTRIBUTES;
use windows_sys::Wdk::Storage::FileSystem::{
    FILE_NETWORK_OPEN_INFORMATION, NtQueryFullAttributesFile,
};
use windows_sys::Win32::Foundation::{
    ERROR_SHARING_VIOLATION, OBJ_CASE_INSENSITIVE, RtlNtStatusToDosError, UNICODE_STRING,
};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_ATTRIBUTE_DIRECTORY, FILE_ATTRIBUTE_REPARSE_POINT, FILE_SHARE_DELETE, FILE_SHARE_READ,
};

/// As many as Windows follows.
const LINK_LIMIT: usize = 63;

/// A value that changes whenever a file is written to or replaced.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Revision {
    size: i64,
    times: [i64; 3],
}

impl Revision {
    pub(crate) fn of(path: &Path) -> io::Result<Self> {
        let file = describe_target(path)?;
        let times = [file.CreationTime, file.LastWriteTime, file.ChangeTime];
        Ok(Self { size: file.EndOfFile, times })
    }
}

/// Whether `path` leads to a folder.
pub(crate) fn is_folder(path: &Path) -> bool {
    describe_target(path).is_ok_and(|it| it.FileAttributes & FILE_ATTRIBUTE_DIRECTORY != 0)
}

/// What `path` points to, if it is a symbolic link or a junction.
pub(crate) fn link_target(path: &Path) -> Option<PathBuf> {
    let may_be_link = describe(path).ok()?.FileAttributes & FILE_ATTRIBUTE_REPARSE_POINT != 0;
    may_be_link.then(|| fs::read_link(path).ok())?
}

/// Whether something has the file open for writing. No notification tells when a writer is done.
///
/// This keeps new writers out for an instant, so call it only for a file that is about to be read.
pub(crate) fn has_writer(path: &Path) -> bool {
    let opened =
        File::options().read(true).share_mode(FILE_SHARE_READ | FILE_SHARE_DELETE).open(path);
    opened.is_err_and(|error| error.raw_os_error() == Some(ERROR_SHARING_VIOLATION.cast_signed()))
}

/// Describes the file or folder that `path` leads to, through any links.
fn describe_target(path: &Path) -> io::Result<FILE_NETWORK_OPEN_INFORMATION> {
    let mut path = path.to_owned();
    for _ in 0..LINK_LIMIT {
        let Some(target) = link_target(&path) else { return describe(&path) };
        path.set_file_name(target);
    }
    Err(io::Error::other("too many levels of symbolic links"))
}

/// Describes the file, folder or link at `path`.
fn describe(path: &Path) -> io::Result<FILE_NETWORK_OPEN_INFORMATION> {
    let mut units = kernel_name(path)?;
    let size = u16::try_from(size_of_val(&*units)).map_err(|_| io::ErrorKind::InvalidFilename)?;
    let name = UNICODE_STRING { Length: size, MaximumLength: size, Buffer: units.as_mut_ptr() };
    let request = OBJECT_ATTRIBUTES {
        Length: size_of::<OBJECT_ATTRIBUTES>() as u32,
        ObjectName: &name,
        Attributes: OBJ_CASE_INSENSITIVE,
        ..Default::default()
    };
    let mut description = FILE_NETWORK_OPEN_INFORMATION::default();
    // SAFETY: `request` points to a string of the size that it states, and both outlive the call.
    // The second function has no preconditions.
    unsafe {
        match NtQueryFullAttributesFile(&request, &mut description) {
            0.. => Ok(description),
            failure => Err(io::Error::from_raw_os_error(RtlNtStatusToDosError(failure) as i32)),
        }
    }
}

/// The name by which the kernel knows `path`, such as `\??\C:\a` or `\??\UNC\server\share\a`.
fn kernel_name(path: &Path) -> io::Result<Vec<u16>> {
    let path = path::absolute(path)?;
    let (prefix, replaced) = match path.as_os_str().as_encoded_bytes() {
        [b'\\', b'\\', b'?' | b'.', b'\\', ..] => (r"\??\", 4),
        [b'\\', b'\\', ..] => (r"\??\UNC\", 2),
        _ => (r"\??\", 0),
    };
    Ok(prefix.encode_utf16().chain(path.as_os_str().encode_wide().skip(replaced)).collect())
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn each_kind_of_path_has_its_kernel_name() {
        for (path, expected) in [
            (r"C:/a/../b.dll", r"\??\C:\b.dll"),
            (r"\\?\C:\b.dll", r"\??\C:\b.dll"),
            (r"\\server\share\b.dll", r"\??\UNC\server\share\b.dll"),
            (r"\\?\UNC\server\share\b.dll", r"\??\UNC\server\share\b.dll"),
        ] {
            assert_eq!(String::from_utf16_lossy(&kernel_name(Path::new(path)).unwrap()), expected);
        }
    }

    #[test]
    fn a_file_can_be_replaced_while_it_is_looked_at() {
        let folder = tempfile::tempdir().unwrap();
        let [live, new] = ["live.dll", "new.dll"].map(|name| folder.path().join(name));
        thread::scope(|scope| {
            let deployer = scope.spawn(|| {
                for _ in 0..300 {
                    fs::write(&new, "build").unwrap();
                    fs::rename(&new, &live).unwrap();
                    File::options().write(true).share_mode(0).open(&live).unwrap();
                }
            });
            while !deployer.is_finished() {
                _ = Revision::of(&live);
                assert!(!is_folder(&live) && link_target(&live).is_none());
            }
        });
    }
}
