//! Reads and checks an ELF shared library. It calls no operating system.

mod blanks;
mod file;
mod hazards;
mod layout;
mod tables;

pub(crate) use file::{Elf, HEADER_SIZE, NE, Segment, Tag, has_no_sections, identify};

use crate::error::ErrorKind;
use crate::hazard::Hazard;

impl Elf<'_> {
    /// Checks that what the dynamic loader will read is there and agrees with itself.
    pub(crate) fn check_structure(&self) -> Result<(), ErrorKind> {
        layout::check(self)?;
        Ok(tables::check(self)?)
    }

    /// Looks for parts that a writer has yet to fill in. Call after `check_structure`.
    pub(crate) fn check_filled(&self) -> Result<(), ErrorKind> {
        Ok(blanks::check(self)?)
    }

    pub(crate) fn hazards(&self) -> Vec<Hazard> {
        hazards::find(self)
    }
}
