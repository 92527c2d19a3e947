//! Checks that the segments and the sections lie within the file, and agree with each other.
//!
//! The dynamic loader reads only the segments. The sections describe the same bytes a second time,
//! from the other end of the file, so damage to either shows as a disagreement.

use object::elf;
use object::read::elf::{ProgramHeader as _, SectionHeader as _};

use super::file::{Damage, Elf, NE, Section, ensure, within};

/// Keeps sums of addresses from overflowing. No process has more address space.
const ADDRESS_LIMIT: u64 = 1 << 56;

pub(crate) fn check(file: &Elf) -> Result<(), Damage> {
    segments(file)?;
    let length = file.bytes.len() as u64;
    for section in file.sections.iter().skip(1) {
        let name = file.sections.section_name(NE, section)?;
        ensure!(!name.is_empty(), "its section names are blank");
        if let Some((offset, size)) = section.file_range(NE) {
            ensure!(
                within(offset, size, 0, length),
                "it is truncated within section {}",
                file.name(section)
            );
        }
    }
    let mut total = 0;
    for section in file.allocated() {
        ensure!(
            is_loaded(file, section),
            "section {} is not where the segments put it",
            file.name(section)
        );
        total += section.file_range(NE).map_or(0, |(_, size)| size);
    }
    ensure!(total <= length, "its sections overlap");
    Ok(())
}

fn segments(file: &Elf) -> Result<(), Damage> {
    let mut end = 0;
    for load in file.loads() {
        let (address, size) = (load.p_vaddr(NE), load.p_memsz(NE));
        ensure!(load.data(NE, file.bytes).is_ok(), "it is truncated within a segment");
        ensure!(
            address >= end && within(address, size, 0, ADDRESS_LIMIT) && load.p_filesz(NE) <= size,
            "its segments overlap or are out of range"
        );
        end = address + size;
    }

    let mut dynamic = 0;
    for segment in file.segments {
        let (address, size) = (segment.p_vaddr(NE), segment.p_filesz(NE));
        match segment.p_type(NE) {
            elf::PT_DYNAMIC => {
                dynamic += 1;
                let section = file.allocated_of(elf::SHT_DYNAMIC).next();
                ensure!(
                    section.is_some_and(|section| section.sh_addr(NE) == address
                        && section.sh_offset(NE) == file.offset_of(file.tags)),
                    "its dynamic segment is misplaced"
                );
            }
            elf::PT_PHDR | elf::PT_TLS | elf::PT_GNU_EH_FRAME | elf::PT_GNU_PROPERTY => {
                ensure!(
                    size == 0 || file.load_at(address, size).is_some(),
                    "a segment is not loaded"
                );
                ensure!(size <= segment.p_memsz(NE), "a segment is larger than its memory");
            }
            elf::PT_GNU_RELRO => ensure!(
                segment.p_memsz(NE) == 0 || file.load_at(address, 1).is_some(),
                "a segment is not loaded"
            ),
            _ => {}
        }
    }
    ensure!(dynamic == 1, "it does not have exactly one dynamic segment");

    let has_frames = file.segments.iter().any(|segment| segment.p_type(NE) == elf::PT_GNU_EH_FRAME);
    ensure!(
        has_frames || file.section(".eh_frame_hdr").is_none_or(<[u8]>::is_empty),
        "its unwind tables have no segment"
    );
    Ok(())
}

fn is_loaded(file: &Elf, section: &Section) -> bool {
    let (address, size, flags) = (section.sh_addr(NE), section.sh_size(NE), section.sh_flags(NE));
    if flags.contains(elf::SHF_TLS) {
        return file.segments.iter().any(|segment| {
            segment.p_type(NE) == elf::PT_TLS
                && within(address, size, segment.p_vaddr(NE), segment.p_memsz(NE))
        });
    }
    let Some(load) = file.load_at(address, size) else {
        return false;
    };
    let allows =
        |wanted, permission| !flags.contains(wanted) || load.p_flags(NE).contains(permission);
    allows(elf::SHF_EXECINSTR, elf::PF_X)
        && allows(elf::SHF_WRITE, elf::PF_W)
        && load.p_flags(NE).0 != 0
        && section.file_range(NE).is_none_or(|(offset, _)| {
            within(offset, size, load.p_offset(NE), load.p_filesz(NE))
                && offset - load.p_offset(NE) == address - load.p_vaddr(NE)
        })
}
