//! Checks that segments, sections and tables lie within the file, and agree with each other.

use object::read::macho::{LoadCommandVariant, Nlist as _, Section as _, Segment as _};

use super::file::{LE, MachO, name};
use crate::format::{Damage, ensure, within};

/// No process has more address space than this. The limit keeps sums of addresses from overflowing.
const ADDRESS_LIMIT: u64 = 1 << 56;

pub(super) fn check(file: &MachO) -> Result<(), Damage> {
    let mut end = 0;
    for &(segment, sections) in &file.segments {
        let (address, size) = (segment.vmaddr(LE), segment.vmsize(LE));
        ensure!(
            address >= end
                && within(address, size, 0, ADDRESS_LIMIT)
                && segment.filesize(LE) <= size,
            "its segments overlap or are out of range"
        );
        end = address + size;
        for section in sections.iter().filter(|section| section.size(LE) > 0) {
            let (start, offset) = (section.addr(LE), u64::from(section.offset(LE)));
            let is_placed = within(start, section.size(LE), address, size)
                && section.file_size(LE).is_none_or(|length| {
                    within(offset, length, segment.fileoff(LE), segment.filesize(LE))
                        && offset - segment.fileoff(LE) == start - address
                });
            ensure!(is_placed, "section {} is not where its segment puts it", name(section));
        }
    }
    tables(file)
}

/// Checks that the dynamic loader's tables lie in the segment `__LINKEDIT`, where it reads them.
fn tables(file: &MachO) -> Result<(), Damage> {
    let Some((tables, _)) = file.segments.iter().find(|(it, _)| it.name() == b"__LINKEDIT") else {
        return Err(Damage("it has no segment for the dynamic loader's tables".into()));
    };
    for command in &file.commands {
        let ranges = match command.variant()? {
            LoadCommandVariant::LinkeditData(it) => vec![(it.dataoff, it.datasize)],
            LoadCommandVariant::Symtab(it) => vec![(it.stroff, it.strsize)],
            LoadCommandVariant::DyldInfo(it) => vec![
                (it.rebase_off, it.rebase_size),
                (it.bind_off, it.bind_size),
                (it.weak_bind_off, it.weak_bind_size),
                (it.lazy_bind_off, it.lazy_bind_size),
                (it.export_off, it.export_size),
            ],
            LoadCommandVariant::Dylib(it) | LoadCommandVariant::IdDylib(it) => {
                command.string(LE, it.dylib.name)?;
                continue;
            }
            _ => continue,
        };
        for (offset, size) in ranges {
            let (offset, size) = (offset.get(LE).into(), size.get(LE).into());
            ensure!(
                size == 0 || within(offset, size, tables.fileoff(LE), tables.filesize(LE)),
                "a table for the dynamic loader is out of place"
            );
        }
    }
    // Reading a name means searching for its end. If a damaged file had many symbols that shared
    // one long name, that could take hours, so the total length is limited.
    let mut room = 16 * file.bytes.len();
    for symbol in file.symbols.iter() {
        let length = symbol.name(LE, file.symbols.strings())?.len();
        ensure!(length <= room, "the names of its symbols overlap");
        room -= length;
    }
    Ok(())
}
