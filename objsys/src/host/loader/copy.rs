//! Copies a file into memory, unless it is plainly no library.

use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{self, Path, PathBuf};

use super::elf::{self, Rewrite};
use super::error::OpenErrorKind;
use crate::host::sys::file::{self, Mapped};

/// The largest file that is accepted: 2 GiB.
const SIZE_LIMIT: u64 = 2 << 30;

/// What `$ORIGIN` means to the library at `path`. As for the dynamic loader, symlinks stay as they are.
pub(super) fn origin(path: &Path) -> Result<PathBuf, OpenErrorKind> {
    let mut origin = path::absolute(path).map_err(OpenErrorKind::Io)?;
    origin.pop();
    Ok(origin)
}

pub(super) fn copy(path: &Path) -> Result<Mapped, OpenErrorKind> {
    use OpenErrorKind::{Changed, Io, Snapshot};

    // Before opening as well as after, since merely opening a device can have effects.
    acceptable(fs::metadata(path))?;
    let source = file::open_without_blocking(path).map_err(Io)?;
    let before = acceptable(source.metadata())?;
    identify(&source)?;

    let mut copy = file::anonymous(path, before.len() + Rewrite::GROWTH_LIMIT).map_err(Snapshot)?;
    let copied = io::copy(&mut (&source).take(before.len()), &mut copy).map_err(Snapshot)?;
    let after = source.metadata().map_err(Io)?;
    if copied != before.len()
        || after.len() != before.len()
        || after.modified().ok() != before.modified().ok()
    {
        return Err(Changed);
    }
    Mapped::new(copy).map_err(Snapshot)
}

fn acceptable(metadata: io::Result<Metadata>) -> Result<Metadata, OpenErrorKind> {
    let metadata = metadata.map_err(OpenErrorKind::Io)?;
    match metadata.len() {
        _ if !metadata.is_file() => Err(OpenErrorKind::NotAFile),
        0 => Err(OpenErrorKind::Damaged("the file is empty".into())),
        size if size > SIZE_LIMIT => Err(OpenErrorKind::TooLarge { size, limit: SIZE_LIMIT }),
        _ => Ok(metadata),
    }
}

/// Refuses the wrong kind of file by its header, before the cost of a copy.
fn identify(source: &File) -> Result<(), OpenErrorKind> {
    let mut header = [0; elf::HEADER_SIZE];
    let read = source.read_at(&mut header, 0).map_err(OpenErrorKind::Io)?;
    elf::identify(&header[..read]).map(drop)
}
