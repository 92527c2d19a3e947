//! Carries a user's promise that some files can be trusted, from the `unsafe` function that took
//! the promise to the safe code that opens those files later.

use std::path::Path;

use super::{OpenOptions, Plugin};
use crate::host::loader::{OpenError, Snapshot};

/// The proof that the user has made that promise.
#[derive(Clone, Copy)]
#[allow(dead_code, reason = "only the optional tools use it")]
pub struct Trust(());

#[allow(dead_code, reason = "only the optional tools use it")]
impl Trust {
    /// # Safety
    ///
    /// As for [`Plugin::open_with`], for every file that is opened through the result, and for the
    /// options that it is opened with.
    pub unsafe fn new() -> Self {
        Self(())
    }

    pub fn open(self, path: &Path, options: &OpenOptions) -> Result<Plugin, OpenError> {
        self.load(path, options.snapshot(path)?, options)
    }

    pub fn load(
        self,
        path: &Path,
        snapshot: Snapshot,
        options: &OpenOptions,
    ) -> Result<Plugin, OpenError> {
        // SAFETY: the caller of `new` promised that the file can be trusted.
        unsafe { Plugin::load(path, snapshot, options) }
    }
}
