//! Reads and checks an ELF shared library. It calls no operating system.

mod blanks;
mod file;
mod hazards;
mod layout;
mod tables;

pub(crate) use file::{Elf, HEADER_SIZE, NE, Segment, Symbol, Tag, has_no_sections, identify};
pub(crate) use hazards::of_import as hazard_of_import;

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

    /// The name of the file that has its debug information, if that was moved out.
    pub(crate) fn debug_link(&self) -> Option<&str> {
        std::ffi::CStr::from_bytes_until_nul(self.section(".gnu_debuglink")?).ok()?.to_str().ok()
    }
}
