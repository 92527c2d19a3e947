//! What an ELF library exports, imports and looks for near itself.

use object::elf;
use object::read::elf::{ProgramHeader as _, Sym as _};

use super::file::{Elf, NE, Symbol};
use crate::format::Linkage;

pub(super) fn of<'a>(file: &Elf<'a>) -> Linkage<'a> {
    // Symbols of other kinds can resolve to an address outside the library.
    let is_export = |symbol: &&Symbol| {
        symbol.is_definition(NE, file.symbols.strings())
            && matches!(symbol.st_bind(), elf::STB_GLOBAL | elf::STB_WEAK)
            && matches!(symbol.st_type(), elf::STT_FUNC | elf::STT_OBJECT)
    };
    let name = |symbol| str::from_utf8(file.symbols.symbol_name(NE, symbol).ok()?).ok();
    let relative_paths = [elf::DT_RPATH, elf::DT_RUNPATH, elf::DT_NEEDED]
        .into_iter()
        .flat_map(|kind| file.tagged(kind))
        .filter_map(|tag| str::from_utf8(file.string(tag).ok()?).ok())
        .flat_map(|paths| paths.split(':'))
        .filter_map(|path| path.strip_prefix("$ORIGIN").or(path.strip_prefix("${ORIGIN}")));
    let start = file.loads().map(|load| load.p_vaddr(NE)).min().unwrap_or(0);
    let end = file.loads().map(|load| load.p_vaddr(NE).saturating_add(load.p_memsz(NE))).max();
    Linkage {
        exports: file.symbols.iter().filter(is_export).filter_map(name).collect(),
        imports: file.imports().map(|(name, _)| name).collect(),
        relative_paths: relative_paths.collect(),
        span: end.unwrap_or(0) - start,
    }
}
