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

    /// Promises that, once the library's `stop` hook has returned, its code is no longer run by
    /// untracked threads or by the libraries that it links. Without this promise, the library stays
    /// mapped unless the loader can show the same by itself.
    pub fn joins_own_threads(mut self, joins: bool) -> Self {
        self.joins_own_threads = joins;
        self
    }

    /// Frees what the library leaves behind, once it is unmapped. That is every heap block,
    /// descriptor and mapping that the library's own code acquired and did not release. No
    /// destructor runs for them.
    ///
    /// This option is a promise that the library gives none of those to other code to keep or to
    /// free. If the library's file suggests otherwise, nothing is freed, and
    /// [`LeftBehind`](crate::LeftBehind) says why.
    pub fn free_leftovers(mut self, free: bool) -> Self {
        self.free_leftovers = free;
        self
    }

    /// Loads the library from a real file under `folder`, which profilers and core dumps can refer
    /// to. The file is removed when the library is unmapped. If the process ends first, a later
    /// load into the same folder removes the file once it is a week old.
    ///
    /// Without this option, the environment variable `OBJSYS_COPIES` can name a folder. That
    /// variable also implies [`keep_copy`](Self::keep_copy).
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
