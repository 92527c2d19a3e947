//! Finds the parts of a file that are still zero because the writer has not filled them in yet.
//!
//! Linkers and downloaders give a file its full size first, and fill it in any order. Zeros in a
//! data section prove nothing. But code and unwind tables never have many zeros in a row, and
//! linkers write the build ID last. The one exception is the padding of GNU ld's [stubs on
//! aarch64](erratum_stubs).

use std::cell::LazyCell;
use std::ops::Range;

use object::elf;
use object::read::elf::{FileHeader as _, SectionHeader as _};

use super::file::{Damage, Elf, NE, Section, ensure};

/// The smallest sector of any disk.
const SECTOR: usize = 512;

/// No code or table begins with this many zeros.
const OPENING: usize = 8;

/// A sector of zeros counts as blank only if at least this many of its bytes belong to the section.
/// A smaller overlap may be the end of the section's last entry, followed by padding.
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
    let stubs = LazyCell::new(|| match file.header.e_machine(NE) {
        elf::EM_AARCH64 => erratum_stubs(data),
        _ => Vec::new(),
    });
    let is_padding = |offset: usize| {
        stubs
            .get(stubs.partition_point(|it| it.end <= offset))
            .is_some_and(|it| it.contains(&offset))
    };
    let is_blank = |index: usize| {
        sectors.get(index) == Some(&[0; SECTOR])
            && !(index * SECTOR).checked_sub(start).is_some_and(is_padding)
    };
    !data.starts_with(&[0; OPENING]) && !touched.into_iter().any(is_blank)
}

/// Where in `code` GNU ld has put its stubs for erratum 843419 of the Cortex-A53, in order.
///
/// GNU ld pads each group of stubs with zeros to a multiple of 4 KiB, so that the code after the
/// group keeps its offset within a page. A group begins with a branch to its end, and then a `nop`.
fn erratum_stubs(code: &[u8]) -> Vec<Range<usize>> {
    const BRANCH: u32 = 0x1400_0000;
    const NOP: [u8; 4] = 0xd503_201f_u32.to_le_bytes();
    /// The bits of a branch instruction that encode a distance of whole pages, up to 1 MiB. The
    /// distance is counted in 4-byte words.
    const PAGES: u32 = 0xff << 10;

    let mut groups = Vec::<Range<usize>>::new();
    for (index, pair) in code.as_chunks().0.windows(2).enumerate() {
        let (first, start) = (u32::from_le_bytes(pair[0]), 4 * index);
        let end = start + 4 * (first & PAGES) as usize;
        if first & !PAGES == BRANCH
            && pair[1] == NOP
            && end <= code.len()
            && groups.last().is_none_or(|last| last.end <= start)
        {
            groups.push(start..end);
        }
    }
    groups
}
