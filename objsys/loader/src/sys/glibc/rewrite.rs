//! Edits to the private copy. They make the copy behave as the original file would, and let it
//! unload in cases where the original would stay mapped.

use std::io;
use std::path::Path;

use object::read::elf::{Dyn as _, ProgramHeader as _};
use object::{Pod, elf, pod};

use super::file::PrivateCopy;
use super::needs::{SEARCH_PATH_LIMIT, check_length, expand};
use crate::elf::{Elf, NE, Segment};
use crate::error::ErrorKind;

/// A multiple of every page size in use.
const PAGE: u64 = 64 << 10;

/// Bytes to write into a snapshot, each at its offset.
pub(crate) struct Rewrite(Vec<(u64, Vec<u8>)>);

impl Rewrite {
    /// The most by which a rewrite lengthens a file.
    pub(crate) const GROWTH_LIMIT: u64 = 2 * PAGE + SEARCH_PATH_LIMIT as u64;

    /// Plans the rewrite of a checked file whose original is in the folder `origin`. `replacement`
    /// returns the address to bind an import to, or `None` to leave the import alone.
    pub(crate) fn plan(
        file: &Elf,
        origin: &Path,
        replacement: impl Fn(&str) -> Option<usize>,
    ) -> Result<Self, ErrorKind> {
        let mut rewrite = Self(Vec::new());
        rewrite.redirect_imports(file, replacement);
        rewrite.unshare_unique_symbols(file);
        rewrite.drop_soname(file);
        rewrite.expand_origin(file, origin)?;
        Ok(rewrite)
    }

    pub(crate) fn apply(&self, file: &mut PrivateCopy) -> io::Result<()> {
        self.0.iter().try_for_each(|(offset, bytes)| file.write_at(*offset, bytes))
    }

    fn edit<T: Pod>(&mut self, file: &Elf, record: &T, change: impl FnOnce(&mut T)) {
        let mut changed = *record;
        change(&mut changed);
        self.0.push((file.offset_of(record), pod::bytes_of(&changed).to_vec()));
    }

    /// Turns each replaced import into a hidden, absolute symbol whose value is the replacement's
    /// address. The dynamic loader binds a hidden symbol to its own value with no look-up
    /// (`resolve_map` in glibc's `dl-reloc.c`), and adds nothing to an absolute one
    /// (`SYMBOL_ADDRESS`). So the replacement is in place before the first constructor runs.
    fn redirect_imports(&mut self, file: &Elf, replacement: impl Fn(&str) -> Option<usize>) {
        for (name, symbol) in file.imports() {
            let Some(address) = replacement(name) else {
                continue;
            };
            self.edit(file, symbol, |symbol| {
                symbol.st_info = elf::SymbolInfo::new(elf::STB_GLOBAL, elf::STT_FUNC);
                symbol.st_other = symbol.st_other.with_visibility(elf::STV_HIDDEN);
                symbol.st_shndx.set(NE, elf::SHN_ABS);
                symbol.st_value.set(NE, address as u64);
            });
        }
    }

    /// Makes unique symbols weak, as the compiler does with `-fno-gnu-unique`. Otherwise the first
    /// library to define a unique symbol would never be unmapped, and every later version would use
    /// that library's copy.
    fn unshare_unique_symbols(&mut self, file: &Elf) {
        for symbol in file.unique_symbols() {
            self.edit(file, symbol, |symbol| {
                symbol.st_info = elf::SymbolInfo::new(elf::STB_WEAK, symbol.st_type())
            });
        }
    }

    /// Removes the library's soname. Otherwise the next library that needs that name would get this
    /// version, and keep it mapped.
    fn drop_soname(&mut self, file: &Elf) {
        for tag in file.tagged(elf::DT_SONAME) {
            // The tag becomes `DT_CHECKSUM`, which the dynamic loader ignores.
            self.edit(file, tag, |tag| tag.d_tag.set(NE, elf::DT_CHECKSUM));
        }
    }

    /// Replaces `$ORIGIN` with the original file's folder, since it would otherwise mean the copy's
    /// folder in /proc. The expanded strings are longer, so they go in a new segment at the end of
    /// the file. That segment also has the new segment table, which is one entry longer.
    fn expand_origin(&mut self, file: &Elf, origin: &Path) -> Result<(), ErrorKind> {
        let end = file.loads().last().map_or(0, |load| load.p_vaddr(NE) + load.p_memsz(NE));
        let address = end.next_multiple_of(PAGE);
        let offset = (file.bytes.len() as u64).next_multiple_of(PAGE);
        let table_size = ((file.segments.len() + 1) * size_of::<Segment>()) as u64;
        // A tag gives its string as an offset from the string table, and the dynamic loader accepts
        // offsets past the table's end.
        let distance = address + table_size - file.value(elf::DT_STRTAB).unwrap_or(0);

        let mut strings = Vec::new();
        for tag in file.tags {
            if matches!(tag.d_tag(NE), elf::DT_RUNPATH | elf::DT_RPATH | elf::DT_NEEDED)
                && let Some(expanded) = expand(file.string(tag)?, origin)?
            {
                self.edit(file, tag, |tag| tag.d_val.set(NE, distance + strings.len() as u64));
                strings.extend(expanded);
                strings.push(0);
                check_length(&strings)?;
            }
        }
        if strings.is_empty() {
            return Ok(());
        }

        let place = |segment: &mut Segment, size| {
            segment.p_offset.set(NE, offset);
            segment.p_vaddr.set(NE, address);
            segment.p_paddr.set(NE, address);
            segment.p_filesz.set(NE, size);
            segment.p_memsz.set(NE, size);
        };
        let mut segments = file.segments.to_vec();
        for segment in segments.iter_mut().filter(|segment| segment.p_type(NE) == elf::PT_PHDR) {
            place(segment, table_size);
        }
        let mut added = segments[0];
        added.p_type.set(NE, elf::PT_LOAD);
        added.p_flags.set(NE, elf::PF_R);
        added
            .p_align
            .set(NE, file.loads().map(|load| load.p_align(NE)).max().unwrap_or(PAGE).min(PAGE));
        place(&mut added, table_size + strings.len() as u64);
        segments.push(added);

        self.0.push((offset, [pod::bytes_of_slice(&segments), &strings].concat()));
        self.edit(file, file.header, |header| {
            header.e_phoff.set(NE, offset);
            header.e_phnum.set(NE, segments.len() as u16);
        });
        Ok(())
    }
}
