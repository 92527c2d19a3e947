//! What the watcher asks about files.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// A value that changes whenever a file is written to or replaced.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Revision {
    inode: (u64, u64),
    size: u64,
    times: [i64; 4],
}

impl Revision {
    pub(crate) fn of(path: &Path) -> io::Result<Self> {
        let file = fs::metadata(path)?;
        Ok(Self {
            inode: (file.dev(), file.ino()),
            size: file.len(),
            times: [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()],
        })
    }
}

/// Whether `path` leads to a folder.
pub(crate) fn is_folder(path: &Path) -> bool {
    path.is_dir()
}

/// What `path` points to, if it is a symbolic link.
pub(crate) fn link_target(path: &Path) -> Option<PathBuf> {
    fs::read_link(path).ok()
}

/// Whether some process has the file open for writing. On Unix the watcher learns that from
/// notifications instead, so this is always `false`.
pub(crate) fn has_writer(_: &Path) -> bool {
    false
}
