//! Conditions on a file that is about to be opened.

use std::path::{Path, PathBuf};

use crate::host::loader::{LoadOptions, OpenError, Snapshot};

/// Options for [`Plugin::open_with`](crate::Plugin::open_with) and
/// [`AdoptedLibrary::open_with`](crate::AdoptedLibrary::open_with).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct OpenOptions {
    sha256: Option<[u8; 32]>,
    pub(super) load: LoadOptions,
}

impl OpenOptions {
    /// No conditions.
    pub fn new() -> Self {
        Self::default()
    }

    /// Refuses a file with any other SHA-256, before any of its code runs.
    pub fn sha256(mut self, expected: [u8; 32]) -> Self {
        self.sha256 = Some(expected);
        self
    }

    /// Says that the library's thread-locals must be destroyed on their own threads. It then stays
    /// mapped until those threads end. A plugin can say so itself, in `export!`.
    pub fn thread_bound_locals(mut self, bound: bool) -> Self {
        self.load.thread_bound_locals = bound;
        self
    }

    /// Vouches that the library ends every thread and callback that objsys cannot track, such as
    /// a C++ `std::thread` or a job that it gave to a library that it links, before it is unloaded.
    /// Without this, such a library stays mapped. A plugin can say so itself, in `export!`.
    pub fn joins_own_threads(mut self, joins: bool) -> Self {
        self.load.joins_own_threads = joins;
        self
    }

    /// Once the library is unmapped, frees the heap blocks, descriptors and mappings that its own
    /// code took and did not give back. This vouches that it gives none of those to other code to
    /// keep or to free. A plugin can say so itself, in `export!`.
    pub fn free_leftovers(mut self, free: bool) -> Self {
        self.load.free_leftovers = free;
        self
    }

    /// Loads from a private copy that is a real file under `folder`, so that `perf` and a debugger
    /// on a core dump can name the plugin's functions.
    ///
    /// The copy is removed when the library is unmapped. One that outlasts its process, as in a
    /// crash, is removed by a later load into that folder, once it is a week old. Without this
    /// option, the environment variable `OBJSYS_COPIES` can name a folder, and copies are then kept.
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
