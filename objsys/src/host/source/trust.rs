//! Carries a user's promise about some files to the safe code that opens them later.

use std::path::Path;

use super::{OpenOptions, Plugin};
use crate::host::loader::{OpenError, Snapshot};

/// The right to load plugins.
#[derive(Clone, Copy)]
#[allow(dead_code, reason = "only the optional tools use it")]
pub struct Trust(());

#[allow(dead_code, reason = "only the optional tools use it")]
impl Trust {
    /// # Safety
    ///
    /// As for [`Plugin::open_with`], for every file and option that the result is given.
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
        // SAFETY: promised to `new`.
        unsafe { Plugin::load(path, snapshot, options) }
    }
}
