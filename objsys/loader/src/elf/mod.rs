//! Reads and checks an ELF shared library. It calls no operating system.

mod blanks;
mod file;
mod hazards;
mod layout;
mod linkage;
mod tables;

pub(crate) use file::{Elf, NE, Segment, Symbol, Tag, has_no_sections, identify};
pub(crate) use hazards::of_import as hazard_of_import;

use crate::error::ErrorKind;
use crate::format::{LibraryFile, Linkage};
use crate::hazard::Hazard;

impl<'a> LibraryFile<'a> for Elf<'a> {
    fn architecture(&self) -> &'static str {
        file::architecture(self.header).expect("other machines are refused by `parse`")
    }

    fn check_structure(&self) -> Result<(), ErrorKind> {
        layout::check(self)?;
        Ok(tables::check(self)?)
    }

    fn check_filled(&self) -> Result<(), ErrorKind> {
        Ok(blanks::check(self)?)
    }

    fn section(&self, name: &str) -> Option<&'a [u8]> {
        Elf::section(self, name)
    }

    fn hazards(&self) -> Vec<Hazard> {
        hazards::find(self)
    }

    fn linkage(&self) -> Linkage<'a> {
        linkage::of(self)
    }

    fn debug_link(&self) -> Option<&'a str> {
        std::ffi::CStr::from_bytes_until_nul(self.section(".gnu_debuglink")?).ok()?.to_str().ok()
    }
}
