//! Files.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

/// A value that changes whenever a file is written to or replaced.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Revision {
    inode: (u64, u64),
    size: u64,
    times: [i64; 4],
}

impl Revision {
    pub(crate) fn of(file: &Metadata) -> Self {
        Self {
            inode: (file.dev(), file.ino()),
            size: file.len(),
            times: [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()],
        }
    }
}
