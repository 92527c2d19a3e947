//! Reads, checks and rewrites a shared library's file.

mod blanks;
mod file;
mod layout;
mod needs;
mod rewrite;
mod tables;

pub(super) use file::{Elf, HEADER_SIZE, has_no_sections, identify};
pub(super) use needs::Needs;
pub(super) use rewrite::Rewrite;

use super::error::OpenErrorKind;

impl Elf<'_> {
    /// Checks that what the dynamic loader will read is there and agrees with itself.
    pub(super) fn check_structure(&self) -> Result<(), OpenErrorKind> {
        layout::check(self)?;
        Ok(tables::check(self)?)
    }

    /// Looks for parts that a writer has yet to fill in. Call after `check_structure`.
    pub(super) fn check_filled(&self) -> Result<(), OpenErrorKind> {
        Ok(blanks::check(self)?)
    }
}
