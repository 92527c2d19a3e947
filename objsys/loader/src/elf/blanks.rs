//! Finds the zeros that a writer has yet to replace.
//!
//! Linkers and downloaders give a file its full size first and fill it in any order. Zeros in data
//! look like data, but code and unwind tables never have many in a row, and linkers write the build
//! ID last.

use object::elf;
use object::read::elf::SectionHeader as _;

use super::file::{Damage, Elf, NE, Section, ensure};

/// The smallest sector of any disk.
const SECTOR: usize = 512;

/// No code or table begins with this many zeros.
const OPENING: usize = 8;

/// None has this many bytes in a sector that is all zeros. Fewer may be the end of a last entry,
/// with padding after it.
const OVERLAP: usize = 32;

pub(crate) fn check(file: &Elf) -> Result<(), Damage> {
    for section in file.allocated() {
        let data = section.data(NE, file.bytes)?;
        ensure!(
            data.is_empty() || !is_dense(file, section) || is_filled(file, data),
            "section {} has a blank part",
            file.name(section)
        );
        // Other notes may be in formats that the reader does not know.
        if file.sections.section_name(NE, section)? == b".note.gnu.build-id" {
            let id = section
                .notes(NE, file.bytes)?
                .and_then(|mut notes| notes.next().transpose())
                .transpose()?;
            ensure!(
                id.is_some_and(|id| id.desc().iter().any(|&byte| byte != 0)),
                "its build ID is still blank"
            );
        }
    }
    Ok(())
}

fn is_dense(file: &Elf, section: &Section) -> bool {
    section.sh_flags(NE).contains(elf::SHF_EXECINSTR)
        || section.sh_type(NE) == elf::SHT_RELA
        || matches!(
            file.sections.section_name(NE, section),
            Ok(b".eh_frame" | b".eh_frame_hdr" | b".gcc_except_table")
        )
}

fn is_filled(file: &Elf, data: &[u8]) -> bool {
    let start = file.offset_of(data) as usize;
    let (sectors, _) = file.bytes.as_chunks::<SECTOR>();
    let touched =
        (start + OVERLAP - 1) / SECTOR..=(start + data.len()).saturating_sub(OVERLAP) / SECTOR;
    !data.starts_with(&[0; OPENING])
        && !touched.filter_map(|index| sectors.get(index)).any(|sector| *sector == [0; SECTOR])
}
