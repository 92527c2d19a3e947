//! Why a file was refused.

use std::path::{Path, PathBuf};
use std::{fmt, io};

/// Why a file was refused, or a symbol was not found. The message names the file and the cause.
///
/// ```
/// use objsys_loader::{ErrorKind, Snapshot};
///
/// let error = Snapshot::take("missing.so", None).unwrap_err();
/// assert!(matches!(error.kind(), ErrorKind::Io(_)));
/// ```
#[derive(Debug)]
pub struct Error {
    path: PathBuf,
    kind: ErrorKind,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot open {}: {}", self.path.display(), self.kind)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.kind.source()
    }
}

impl Error {
    pub(crate) fn new(path: &Path, kind: ErrorKind) -> Self {
        Self { path: path.to_owned(), kind }
    }

    /// The file, as the caller named it.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.kind
    }

    /// The cause, by value.
    pub fn into_kind(self) -> ErrorKind {
        self.kind
    }
}

/// The cause of an [`Error`].
///
/// ```
/// use objsys_loader::{ErrorKind, Snapshot};
///
/// let error = Snapshot::take(std::env::temp_dir(), None).unwrap_err();
/// assert!(matches!(error.kind(), ErrorKind::NotAFile));
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The file could not be read.
    #[error("{0}")]
    Io(#[source] io::Error),
    /// The path names a folder, a FIFO, a socket or a device.
    #[error("it is not a regular file")]
    NotAFile,
    /// The file is over the size limit.
    #[error("it is too large: {size} bytes, and the limit is {limit}")]
    TooLarge {
        /// The file's size in bytes.
        size: u64,
        /// The largest size that is accepted.
        limit: u64,
    },
    /// The file was written to while it was being copied. A later attempt may work.
    #[error("it changed while it was being read")]
    Changed,
    /// The file is not a shared library.
    #[error("it is not a shared library: {0}")]
    NotALibrary(String),
    /// The library was built for another kind of processor.
    #[error("it was built for another architecture: {0}")]
    WrongArchitecture(String),
    /// The file is truncated, has parts that are still all zeros, or contradicts itself. If the
    /// file is still being written, a later attempt may work.
    #[error("it is unfinished or damaged: {0}")]
    Damaged(String),
    /// The file does not have the SHA-256 digest that the caller required.
    #[error("its SHA-256 is {}, not the expected {}", hex(found), hex(expected))]
    WrongDigest {
        /// The digest that the caller required.
        expected: Box<[u8; 32]>,
        /// The file's digest.
        found: Box<[u8; 32]>,
    },
    /// The system refused to make the private copy.
    #[error("a private copy could not be made: {0}")]
    Copy(#[source] io::Error),
    /// The dynamic loader refused the library, most often for a missing dependency or symbol.
    #[error("it could not be linked: {0}")]
    Link(String),
    /// The library does not have a symbol that was asked for.
    #[error("it has no symbol `{0}`")]
    NoSuchSymbol(String),
}

fn hex(digest: &[u8; 32]) -> String {
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}
