//! Reads and checks a Mach-O library, thin or universal. It calls no operating system.

mod blanks;
mod file;
mod layout;
mod signature;
#[cfg(test)]
mod tests;
mod universal;

pub(crate) use file::MachO;

use crate::error::ErrorKind;
use crate::format::{LibraryFile, Linkage};
use crate::hazard::Hazard;

impl<'a> LibraryFile<'a> for MachO<'a> {
    fn architecture(&self) -> &'static str {
        self.architecture
    }

    fn check_structure(&self) -> Result<(), ErrorKind> {
        layout::check(self)?;
        Ok(signature::check(self)?)
    }

    fn check_filled(&self) -> Result<(), ErrorKind> {
        Ok(blanks::check(self)?)
    }

    fn section(&self, name: &str) -> Option<&'a [u8]> {
        MachO::section(self, name)
    }

    /// Code is never unmapped on macOS, so the only hazard is a thread that could still be running
    /// when the `cleanup` hook is called.
    fn hazards(&self) -> Vec<Hazard> {
        self.linkage().untracked_threads().into_iter().collect()
    }

    fn linkage(&self) -> Linkage<'a> {
        Linkage {
            exports: self.external_symbols(true).collect(),
            imports: self.external_symbols(false).collect(),
            relative_paths: self.paths().filter_map(|it| it.strip_prefix("@loader_path")).collect(),
            span: self.span(),
        }
    }
}
