//! The options for opening a plugin or an adopted library.

use std::path::{Path, PathBuf};

use crate::host::loader::{LoadOptions, OpenError, Snapshot};

/// Options for [`Plugin::open_with`](crate::Plugin::open_with) and
/// [`AdoptedLibrary::open_with`](crate::AdoptedLibrary::open_with).
///
/// ```
#[doc = include_str!("example.rs.in")]
/// use objsys::{OpenErrorKind, OpenOptions};
///
/// let options = OpenOptions::new().sha256([0; 32]);
/// // SAFETY: the file is our own plugin.
/// let error = unsafe { Plugin::open_with(&v1_path, &options) }.unwrap_err();
/// assert!(matches!(error.kind(), OpenErrorKind::WrongDigest { .. }));
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct OpenOptions {
    sha256: Option<[u8; 32]>,
    pub(super) load: LoadOptions,
}

impl OpenOptions {
    /// The defaults, with every option off.
    pub fn new() -> Self {
        Self::default()
    }

    /// Refuses the file, before any of its code runs, unless it has this SHA-256 digest.
    pub fn sha256(mut self, expected: [u8; 32]) -> Self {
        self.sha256 = Some(expected);
        self
    }

    /// Declares that the library's thread-locals must be destroyed on their own threads. The
    /// library then stays mapped until those threads end. A plugin can declare this itself, in
    /// `export!`.
    pub fn thread_bound_locals(mut self, bound: bool) -> Self {
        self.load.thread_bound_locals = bound;
        self
    }

    /// Promises that, before it is unloaded, the library ends every thread and callback that objsys
    /// cannot track. Examples are a C++ `std::thread`, and a job that runs on the threads of
    /// another library.
    ///
    /// Without this promise, a library that could have such threads stays mapped. A plugin can make
    /// the promise itself, in `export!`.
    pub fn joins_own_threads(mut self, joins: bool) -> Self {
        self.load.joins_own_threads = joins;
        self
    }

    /// Once the library is unmapped, frees the heap blocks, descriptors and mappings that its own
    /// code acquired and did not release.
    ///
    /// With this option you promise that the library never gives any of those to other code to keep
    /// or to free. A plugin can make the promise itself, in `export!`.
    pub fn free_leftovers(mut self, free: bool) -> Self {
        self.load.free_leftovers = free;
        self
    }

    /// Makes the library's private copy a real file under `folder`. Then `perf`, or a debugger that
    /// reads a core dump, can find the names of the library's functions.
    ///
    /// The copy is removed when the library is unmapped. If the process ends first, as in a crash,
    /// a later load into the same folder removes the copy once it is a week old.
    ///
    /// Without this option, the environment variable `OBJSYS_COPIES` can name the folder. Copies in
    /// that folder are kept after the library is unmapped.
    ///
    /// ```
    /// let options = objsys::OpenOptions::new().copy_into("/var/tmp/my-host").keep_copy(true);
    /// ```
    pub fn copy_into(mut self, folder: impl Into<PathBuf>) -> Self {
        self.load.copy_folder = Some(folder.into());
        self
    }

    /// Leaves the file from [`copy_into`](Self::copy_into) in place when the library is unmapped,
    /// so that a profile that spans swaps can still be read.
    pub fn keep_copy(mut self, keep: bool) -> Self {
        self.load.keep_copy = keep;
        self
    }

    pub(crate) fn snapshot(&self, path: &Path) -> Result<Snapshot, OpenError> {
        Snapshot::take(path, self.sha256.as_ref())
    }
}
