//! Why a file was refused.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use objsys_loader::ErrorKind;

/// A file could not be opened as a plugin. The message names the file and the cause.
///
/// ```
/// let error = objsys::Inspection::of("no-such-plugin.so").unwrap_err();
/// assert!(error.to_string().starts_with("cannot open no-such-plugin.so"));
/// ```
#[derive(Debug)]
pub struct OpenError {
    path: PathBuf,
    kind: OpenErrorKind,
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot open {}: {}", self.path.display(), self.kind)
    }
}

impl std::error::Error for OpenError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.kind.source()
    }
}

impl OpenError {
    pub(crate) fn new(path: &Path, kind: OpenErrorKind) -> Self {
        Self { path: path.to_owned(), kind }
    }

    pub(super) fn from_loader(error: objsys_loader::Error) -> Self {
        let path = error.path().to_owned();
        let kind = match error.into_kind() {
            ErrorKind::Io(cause) => OpenErrorKind::Io(cause),
            ErrorKind::NotAFile => OpenErrorKind::NotAFile,
            ErrorKind::TooLarge { size, limit } => OpenErrorKind::TooLarge { size, limit },
            ErrorKind::Changed => OpenErrorKind::Changed,
            ErrorKind::NotALibrary(cause) => OpenErrorKind::NotALibrary(cause),
            ErrorKind::WrongArchitecture(cause) => OpenErrorKind::WrongArchitecture(cause),
            ErrorKind::Damaged(cause) => OpenErrorKind::Damaged(cause),
            ErrorKind::WrongDigest { expected, found } => {
                OpenErrorKind::WrongDigest { expected, found }
            }
            ErrorKind::Copy(cause) => OpenErrorKind::Snapshot(cause),
            ErrorKind::Link(cause) => OpenErrorKind::Link(cause),
            ErrorKind::NoSuchSymbol(name) => OpenErrorKind::NoSuchSymbol(name),
            other => OpenErrorKind::Link(other.to_string()),
        };
        Self { path, kind }
    }

    /// The file, as the caller named it.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The cause.
    pub fn kind(&self) -> &OpenErrorKind {
        &self.kind
    }
}

/// The cause of an [`OpenError`].
///
/// ```
/// use objsys::{Inspection, OpenErrorKind};
///
/// let error = Inspection::of("no-such-plugin.so").unwrap_err();
/// assert!(matches!(error.kind(), OpenErrorKind::Io(_)));
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenErrorKind {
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
    /// The file is truncated, has parts that were never written, or contradicts itself. If it is
    /// still being written, a later attempt may work.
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
    Snapshot(#[source] io::Error),
    /// The dynamic loader refused the library, most often for a missing dependency or symbol.
    #[error("it could not be linked: {0}")]
    Link(String),
    /// The library was not built for objsys. It can still be opened as an
    /// [`AdoptedLibrary`](crate::AdoptedLibrary).
    #[error("it is not an objsys plugin: it has no manifest")]
    NoManifest,
    /// The manifest could not be read.
    #[error("its manifest is invalid: {0}")]
    BadManifest(String),
    /// The plugin was built for a version of the ABI that this host does not have.
    #[error("it needs ABI version {found}, and this host supports version {supported}")]
    UnsupportedAbi {
        /// The ABI version that the plugin needs.
        found: u32,
        /// The ABI version that the host has.
        supported: u32,
    },
    /// The library loaded, but could not be attached to the host.
    #[error("it failed to attach: {0}")]
    Attach(String),
    /// An adopted library does not have a symbol that was asked for.
    #[error("it has no symbol `{0}`")]
    NoSuchSymbol(String),
}

fn hex(digest: &[u8; 32]) -> String {
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}
