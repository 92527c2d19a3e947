//! Reads and checks a Windows DLL. It calls no operating system.

mod checks;
mod file;
mod hazards;

pub(crate) use file::{Pe, ThreadLocals};
pub(crate) use hazards::of_import as hazard_of_import;

use crate::error::ErrorKind;
use crate::format::LibraryFile;
use crate::hazard::Hazard;

impl<'a> LibraryFile<'a> for Pe<'a> {
    fn architecture(&self) -> &'static str {
        self.architecture
    }

    fn check_structure(&self) -> Result<(), ErrorKind> {
        checks::layout(self)?;
        Ok(checks::tables(self)?)
    }

    fn check_filled(&self) -> Result<(), ErrorKind> {
        Ok(checks::blanks(self)?)
    }

    fn section(&self, name: &str) -> Option<&'a [u8]> {
        let section = self.sections().find(|it| it.raw_name() == name.as_bytes())?;
        section.pe_data(self.bytes).ok()
    }

    fn hazards(&self) -> Vec<Hazard> {
        hazards::find(self)
    }

    fn debug_link(&self) -> Option<&'a str> {
        self.symbol_file()?.rsplit(['/', '\\']).next()
    }
}
