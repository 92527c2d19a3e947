//! Detects a file that has its full size, but is still being written and has blank parts.

use object::macho;
use object::read::macho::{LoadCommandVariant, Nlist as _, Section as _};

use super::file::{LE, MachO, name};
use super::signature;
use crate::format::{Damage, ensure};

/// The smallest sector of any disk.
const SECTOR: usize = 512;

pub(super) fn check(file: &MachO) -> Result<(), Damage> {
    for command in &file.commands {
        if let LoadCommandVariant::Uuid(id) = command.variant()? {
            ensure!(id.uuid != [0; 16], "its UUID is still blank");
        }
    }
    // A signed file has already been compared with its digests, which proves that it is finished.
    if signature::digests(file)?.is_some() { Ok(()) } else { search_for_zeros(file) }
}

/// In a finished file, code never has a whole sector of zeros, and every symbol that is imported or
/// exported has a name.
fn search_for_zeros(file: &MachO) -> Result<(), Damage> {
    for section in file.sections() {
        if section.flags(LE).contains(macho::S_ATTR_PURE_INSTRUCTIONS) {
            let lead = (section.offset(LE) as usize).wrapping_neg() % SECTOR;
            let code = file.contents(section)?;
            let (sectors, _) = code.get(lead..).unwrap_or_default().as_chunks::<SECTOR>();
            ensure!(
                !code.starts_with(&[0; 8]) && !sectors.contains(&[0; SECTOR]),
                "section {} has a blank part",
                name(section)
            );
        }
    }
    for symbol in file.symbols.iter().filter(|symbol| !symbol.is_stab()) {
        let is_linked = symbol.n_type().contains(macho::N_EXT) || symbol.n_type().0 == 0;
        let name = symbol.name(LE, file.symbols.strings())?;
        ensure!(!is_linked || !name.is_empty(), "its symbols are partly blank");
    }
    Ok(())
}
