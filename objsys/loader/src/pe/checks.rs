//! Checks that a DLL is all there, and agrees with itself.

use object::pe::{self, ImageSectionHeader};
use object::{LittleEndian as LE, pod};

use super::file::{Pe, WORD};
use crate::format::{Damage, ensure, within};

/// The smallest sector of any disk. Sections begin at multiples of it.
const SECTOR: usize = 512;

fn name(section: &ImageSectionHeader) -> String {
    section.raw_name().escape_ascii().to_string()
}

fn is_code(section: &ImageSectionHeader) -> bool {
    section.characteristics.get(LE).contains(pe::IMAGE_SCN_MEM_EXECUTE)
}

/// Checks that the sections follow each other in memory, and that the end of the file is there.
pub(super) fn layout(pe: &Pe) -> Result<(), Damage> {
    let (header, length) = (pe.header(), pe.bytes.len() as u64);
    let (alignment, size) = (header.section_alignment.get(LE), header.size_of_image.get(LE));
    let mut end = u64::from(header.size_of_headers.get(LE));
    ensure!(
        alignment.is_power_of_two() && end > 0 && pe.sections().next().is_some(),
        "its headers are partly blank"
    );
    for section in pe.sections() {
        let (address, used) = section.pe_address_range();
        ensure!(section.characteristics.get(LE).0 != 0, "its section headers are blank");
        ensure!(
            u64::from(address) == end.next_multiple_of(alignment.into())
                && within(address.into(), used.into(), 0, size.into()),
            "section {} is misplaced",
            name(section)
        );
        end = u64::from(address) + u64::from(used);
    }
    // This directory has an offset in the file, where all the others have an address in memory.
    if let Some(signature) = pe.file.data_directory(pe::IMAGE_DIRECTORY_ENTRY_SECURITY) {
        let (offset, size) = signature.address_range();
        ensure!(
            within(offset.into(), size.into(), 0, length),
            "it is truncated within its signature"
        );
    }
    symbol_names(pe).map(drop)
}

/// The table of strings with which GNU's linker ends a file. Empty if there is none.
fn symbol_names<'a>(pe: &Pe<'a>) -> Result<&'a [u8], Damage> {
    let header = &pe.file.nt_headers().file_header;
    let (symbols, count) =
        (header.pointer_to_symbol_table.get(LE), header.number_of_symbols.get(LE));
    if symbols == 0 {
        return Ok(&[]);
    }
    let rest = pe.bytes.get(symbols as usize + count as usize * pe::IMAGE_SIZEOF_SYMBOL..);
    let table = rest.and_then(|rest| rest.get(..u32::from_le_bytes(*rest.first_chunk()?) as usize));
    let table = table.ok_or_else(|| Damage("it is truncated within its symbols".into()))?;
    ensure!(count == 0 || !table.is_empty(), "its symbols are blank");
    Ok(table)
}

/// Checks that the tables which Windows follows while it loads the DLL point inside the DLL.
pub(super) fn tables(pe: &Pe) -> Result<(), Damage> {
    let size = pe.header().size_of_image.get(LE);
    let is_in_code = |address| pe.sections().any(|it| is_code(it) && it.contains_rva(address));
    ensure!(pe.entry().is_none_or(is_in_code), "its entry point is not in its code");

    if let Some(locals) = pe.thread_locals()? {
        ensure!(
            within(locals.index.into(), 4, 0, size.into()),
            "its table of thread-locals is misplaced"
        );
        if !locals.callbacks.is_empty() {
            ensure!(
                locals.callbacks.start.is_multiple_of(WORD),
                "its table of thread-locals is misplaced"
            );
            for callback in pe.words(locals.callbacks.start, locals.callbacks.len())? {
                ensure!(
                    is_in_code(pe.address_of(callback.get(LE))?),
                    "a callback for threads is not in its code"
                );
            }
        }
    }

    if let Some(exports) = pe.file.export_table()? {
        ensure!(exports.directory().name.get(LE) != 0, "its exports are blank");
        for (name, index) in exports.name_iter() {
            let address = exports.address_by_index(index)?;
            ensure!(
                pe.at(name)?.first().is_some_and(|&it| it != 0) && (1..size).contains(&address),
                "its exports are blank or out of range"
            );
        }
    }

    let sections = pe.file.section_table();
    for block in
        pe.file.data_directories().relocation_blocks(pe.bytes, &sections)?.into_iter().flatten()
    {
        ensure!(block?.all(|it| it.virtual_address < size), "a relocation is out of range");
    }
    Ok(())
}

/// Whether `data` looks fully written. No real code or table begins with eight zero bytes, or has a
/// whole sector of them.
fn is_filled(data: &[u8]) -> bool {
    !data.starts_with(&[0; 8]) && !data.as_chunks().0.contains(&[0; SECTOR])
}

/// Looks for parts of the file that were never written, and so are zeros. It looks only where zeros
/// cannot be valid data.
pub(super) fn blanks(pe: &Pe) -> Result<(), Damage> {
    for section in pe.sections() {
        let data = section.pe_data(pe.bytes)?;
        let is_dense = is_code(section) || section.raw_name() == b".xdata";
        ensure!(
            data.is_empty() || !is_dense || is_filled(data),
            "section {} has a blank part",
            name(section)
        );
    }
    let relocations = pe.directory(pe::IMAGE_DIRECTORY_ENTRY_BASERELOC)?;
    ensure!(relocations.is_empty() || is_filled(relocations), "its relocations have a blank part");

    // An incremental link leaves blank entries in this table. The table is sorted, so those come
    // first, and any later blank entry is damage.
    let functions = pe.directory(pe::IMAGE_DIRECTORY_ENTRY_EXCEPTION)?;
    let entry_size = if pe.architecture == "x86_64" { 12 } else { 8 };
    let is_blank = |entry: &[u8]| {
        pod::from_bytes::<object::U32<LE>>(entry).is_ok_and(|(start, _)| start.get(LE) == 0)
    };
    let mut entries = functions.chunks_exact(entry_size).skip_while(|it| is_blank(it)).peekable();
    ensure!(
        functions.is_empty() || entries.peek().is_some() && !entries.any(is_blank),
        "its unwind tables have a blank part"
    );

    // The table begins with its size, in four bytes. No name in it is empty.
    let names = symbol_names(pe)?.get(4..).unwrap_or_default();
    ensure!(!names.ends_with(&[0; 2]), "its symbols have a blank part");
    Ok(())
}
