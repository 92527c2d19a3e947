//! What the caller knows about a library that its file does not tell.

use std::path::PathBuf;

use crate::named::Copies;

/// Options for [`Snapshot::load`](crate::Snapshot::load).
///
/// ```
/// let options = objsys_loader::LoadOptions::new().thread_bound_locals(true);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct LoadOptions {
    pub(crate) thread_bound_locals: bool,
    pub(crate) joins_own_threads: bool,
    pub(crate) free_leftovers: bool,
    copy_folder: Option<PathBuf>,
    keep_copy: bool,
}

impl LoadOptions {
    /// The options that suit most libraries.
    pub fn new() -> Self {
        Self::default()
    }

    /// Says that the library's thread-locals must be destroyed on their own threads. The library
    /// then stays mapped until those threads end.
    pub fn thread_bound_locals(mut self, bound: bool) -> Self {
        self.thread_bound_locals = bound;
        self
    }

    /// Vouches that, once its `stop` hook has returned, the library's code is run by no thread that
    /// cannot be tracked, and by none of the libraries that it links. Without this, it stays mapped
    /// whenever that cannot be shown.
    pub fn joins_own_threads(mut self, joins: bool) -> Self {
        self.joins_own_threads = joins;
        self
    }

    /// Once the library is unmapped, frees the heap blocks, closes the descriptors and unmaps the
    /// mappings that its own code took and did not give back. No destructor runs for them.
    ///
    /// This vouches that the library gives none of those to other code to keep or to free. If its
    /// file suggests otherwise, nothing is freed, and [`LeftBehind`](crate::LeftBehind) says why.
    pub fn free_leftovers(mut self, free: bool) -> Self {
        self.free_leftovers = free;
        self
    }

    /// Loads from a real file under `folder`, which profilers and core dumps can refer to. The
    /// file is removed when the library is unmapped. One that outlasts its process is removed by a
    /// later load into that folder, once it is a week old.
    ///
    /// Without this option, the environment variable `OBJSYS_COPIES` can name a folder. It implies
    /// [`keep_copy`](Self::keep_copy).
    pub fn copy_into(mut self, folder: impl Into<PathBuf>) -> Self {
        self.copy_folder = Some(folder.into());
        self
    }

    /// Leaves the file from [`copy_into`](Self::copy_into) in place when the library is unmapped,
    /// so that a profile can still be read.
    pub fn keep_copy(mut self, keep: bool) -> Self {
        self.keep_copy = keep;
        self
    }

    pub(crate) fn copies(&self) -> Option<Copies> {
        let chosen = self.copy_folder.clone().map(|folder| Copies { folder, keep: self.keep_copy });
        chosen.or_else(Copies::from_environment)
    }
}
