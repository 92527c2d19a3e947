//! Conditions on a file that is about to be opened.

use std::path::Path;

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
    /// a C++ `std::thread`, before it is unloaded. Without this, such a library stays mapped. A
    /// plugin can say so itself, in `export!`.
    pub fn joins_own_threads(mut self, joins: bool) -> Self {
        self.load.joins_own_threads = joins;
        self
    }

    pub(crate) fn snapshot(&self, path: &Path) -> Result<Snapshot, OpenError> {
        Snapshot::take(path, self.sha256.as_ref())
    }
}
