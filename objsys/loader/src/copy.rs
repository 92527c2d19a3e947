//! Makes the private copy of a file, after refusing files that are plainly not libraries.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek};
use std::path::{self, Path, PathBuf};

use crate::error::ErrorKind;
use crate::format::{Format, HEADER_SIZE};
use crate::sys::{self, PrivateCopy};

/// The largest file that is accepted: 2 GiB.
const SIZE_LIMIT: u64 = 2 << 30;

/// The folder of the library at `path`. Symlinks are not resolved, because the dynamic loader does
/// not resolve them either.
pub(crate) fn origin(path: &Path) -> Result<PathBuf, ErrorKind> {
    let mut origin = path::absolute(path).map_err(ErrorKind::Io)?;
    origin.pop();
    Ok(origin)
}

pub(crate) fn copy(path: &Path) -> Result<PrivateCopy, ErrorKind> {
    use ErrorKind::{Changed, Io};

    // The file is checked before it is opened as well as after, because merely opening a device can
    // have side effects.
    acceptable(fs::metadata(path))?;
    let source = sys::open_without_blocking(path).map_err(Io)?;
    let before = acceptable(source.metadata())?;
    identify(&source)?;

    let copy = PrivateCopy::of(&source, before.len(), path).map_err(ErrorKind::Copy)?;
    let after = source.metadata().map_err(Io)?;
    if copy.bytes().len() as u64 != before.len()
        || after.len() != before.len()
        || after.modified().ok() != before.modified().ok()
    {
        return Err(Changed);
    }
    Ok(copy)
}

fn acceptable(metadata: io::Result<Metadata>) -> Result<Metadata, ErrorKind> {
    let metadata = metadata.map_err(ErrorKind::Io)?;
    match metadata.len() {
        _ if !metadata.is_file() => Err(ErrorKind::NotAFile),
        0 => Err(ErrorKind::Damaged("the file is empty".into())),
        size if size > SIZE_LIMIT => Err(ErrorKind::TooLarge { size, limit: SIZE_LIMIT }),
        _ => Ok(metadata),
    }
}

/// Reads the file's header, so that the wrong kind of file is refused before it is copied.
fn identify(mut source: &File) -> Result<(), ErrorKind> {
    let mut header = Vec::with_capacity(HEADER_SIZE);
    let read = source.take(HEADER_SIZE as u64).read_to_end(&mut header);
    read.and_then(|_| source.rewind()).map_err(ErrorKind::Io)?;
    Format::of(&header).map(drop)
}
