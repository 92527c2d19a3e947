//! Checks the tables that the dynamic loader follows with no checks of its own.

use object::elf::{self, DynamicTag, SectionType};
use object::read::elf::{Dyn as _, ProgramHeader as _, Rela as _, SectionHeader as _, Sym as _};
use object::{NativeEndian, U32, pod};

use super::file::{Damage, Elf, NE, ensure, within};

type Relocation = elf::Rela64<NativeEndian>;
type Word = U32<NativeEndian>;

/// The tag that gives a table's address, and the one that gives its size.
type Pointer = (DynamicTag, Option<DynamicTag>);

/// Each kind of table, and the tags that may point to it.
const TABLES: [(SectionType, &[Pointer]); 11] = [
    (elf::SHT_DYNSYM, &[(elf::DT_SYMTAB, None)]),
    (elf::SHT_STRTAB, &[(elf::DT_STRTAB, Some(elf::DT_STRSZ))]),
    (elf::SHT_HASH, &[(elf::DT_HASH, None)]),
    (elf::SHT_GNU_HASH, &[(elf::DT_GNU_HASH, None)]),
    (elf::SHT_GNU_VERSYM, &[(elf::DT_VERSYM, None)]),
    (elf::SHT_GNU_VERNEED, &[(elf::DT_VERNEED, None)]),
    (elf::SHT_GNU_VERDEF, &[(elf::DT_VERDEF, None)]),
    (
        elf::SHT_RELA,
        &[(elf::DT_RELA, Some(elf::DT_RELASZ)), (elf::DT_JMPREL, Some(elf::DT_PLTRELSZ))],
    ),
    (elf::SHT_RELR, &[(elf::DT_RELR, Some(elf::DT_RELRSZ))]),
    (elf::SHT_INIT_ARRAY, &[(elf::DT_INIT_ARRAY, Some(elf::DT_INIT_ARRAYSZ))]),
    (elf::SHT_FINI_ARRAY, &[(elf::DT_FINI_ARRAY, Some(elf::DT_FINI_ARRAYSZ))]),
];

pub(crate) fn check(file: &Elf) -> Result<(), Damage> {
    tags(file)?;
    pointers(file)?;
    symbols(file)?;
    hashes(file)?;
    versions(file)?;
    relocations(file)
}

fn tags(file: &Elf) -> Result<(), Damage> {
    let used = file.tags.iter().take_while(|tag| tag.d_tag(NE) != elf::DT_NULL).count();
    ensure!(
        used < file.tags.len() && file.tagged(elf::DT_NULL).count() == file.tags.len() - used,
        "its dynamic section is partly blank, or has no end"
    );
    for tag in file.tags.iter().filter(|tag| tag.is_string(NE)) {
        let is_blank = file.string(tag)?.is_empty();
        ensure!(!is_blank || tag.d_tag(NE) != elf::DT_NEEDED, "a dependency's name is blank");
    }
    for (table, detail, expected) in [
        (elf::DT_RELA, elf::DT_RELAENT, size_of::<Relocation>() as u64),
        (elf::DT_RELR, elf::DT_RELRENT, size_of::<u64>() as u64),
        (elf::DT_JMPREL, elf::DT_PLTREL, elf::DT_RELA.0 as u64),
    ] {
        ensure!(
            file.value(table).is_none() || file.value(detail) == Some(expected),
            "its relocations have the wrong format"
        );
    }
    for address in [elf::DT_INIT, elf::DT_FINI].into_iter().filter_map(|tag| file.value(tag)) {
        ensure!(
            file.load_at(address, 1).is_some_and(|load| load.p_flags(NE).contains(elf::PF_X)),
            "a constructor or destructor is outside its code"
        );
    }
    Ok(())
}

/// Checks that the dynamic tags point to the tables, so that the other checks, which go by section,
/// see what the dynamic loader will see.
fn pointers(file: &Elf) -> Result<(), Damage> {
    for (kind, pointers) in TABLES {
        for section in file.allocated_of(kind) {
            let (start, size) = (section.sh_addr(NE), section.sh_size(NE));
            let points_here = |&(address, length): &Pointer| {
                file.value(address).is_some_and(|address| match length {
                    Some(length) => within(start, size, address, file.value(length).unwrap_or(0)),
                    None => start == address,
                })
            };
            ensure!(
                pointers.iter().any(points_here),
                "no dynamic tag points to section {}",
                file.name(section)
            );
        }
        for &(address, length) in pointers {
            let Some(address) = file.value(address) else {
                continue;
            };
            let length = length.map_or(Some(1), |length| file.value(length));
            let is_table = |length| {
                // Old linkers give constructor arrays no type of their own.
                let mut sections = file.allocated_of(kind).chain(
                    file.allocated_of(elf::SHT_PROGBITS)
                        .filter(|_| matches!(kind, elf::SHT_INIT_ARRAY | elf::SHT_FINI_ARRAY)),
                );
                sections.any(|section| section.sh_addr(NE) == address)
                    && file.load_at(address, length).is_some()
            };
            ensure!(
                length.is_some_and(|length| length == 0 || is_table(length)),
                "a dynamic tag points to no table"
            );
        }
    }
    Ok(())
}

fn symbols(file: &Elf) -> Result<(), Damage> {
    let table = file.sections.section(file.symbols.section())?;
    let names = file.sections.section(file.symbols.string_section())?;
    ensure!(
        file.value(elf::DT_SYMTAB) == Some(table.sh_addr(NE))
            && file.value(elf::DT_STRTAB) == Some(names.sh_addr(NE)),
        "its symbols are not where the dynamic tags say"
    );
    let names = names.data(NE, file.bytes)?;
    // Some editors leave stray bytes after the last name. Nothing reads those.
    let names = &names[..names.iter().rposition(|&byte| byte == 0).map_or(0, |last| last + 1)];
    for symbol in file.symbols.iter().skip(1) {
        let initial = names.get(symbol.st_name(NE) as usize);
        ensure!(
            initial.is_some_and(|&initial| initial != 0)
                || (initial.is_some() && symbol.st_type() == elf::STT_SECTION),
            "a symbol is blank"
        );
        if matches!(symbol.st_type(), elf::STT_FUNC | elf::STT_GNU_IFUNC)
            && !symbol.is_undefined(NE)
            && !symbol.is_absolute(NE)
        {
            let address = symbol.st_value(NE);
            ensure!(
                address != 0 && file.load_at(address, 0).is_some(),
                "a function is outside the library"
            );
        }
    }
    Ok(())
}

/// Checks that every look-up in the hash table that the dynamic loader prefers will end in bounds.
fn hashes(file: &Elf) -> Result<(), Damage> {
    let count = file.symbols.len();
    let sound = if let Some(section) = file.allocated_of(elf::SHT_GNU_HASH).next() {
        gnu_hash(section.data(NE, file.bytes)?, count)
    } else if let Some(section) = file.allocated_of(elf::SHT_HASH).next() {
        sysv_hash(section.data(NE, file.bytes)?, count)
    } else {
        None
    };
    ensure!(sound == Some(true), "its symbol hash table is invalid");
    Ok(())
}

fn gnu_hash(table: &[u8], symbols: usize) -> Option<bool> {
    let (header, rest) = pod::from_bytes::<elf::GnuHashHeader<NativeEndian>>(table).ok()?;
    let (filter, rest) =
        pod::slice_from_bytes::<[Word; 2]>(rest, header.bloom_count.get(NE) as usize).ok()?;
    let (buckets, rest) =
        pod::slice_from_bytes::<Word>(rest, header.bucket_count.get(NE) as usize).ok()?;
    let chains = pod::slice_from_all_bytes::<Word>(rest).ok()?;
    let base = header.symbol_base.get(NE) as usize;
    // A chain ends at the next word whose lowest bit is set.
    let ends =
        chains.iter().take(symbols.saturating_sub(base)).rposition(|word| word.get(NE) & 1 == 1);
    let starts = base..base + ends.map_or(0, |last| last + 1);
    let mut buckets = buckets.iter().map(|word| word.get(NE) as usize);
    Some(
        filter.len().is_power_of_two()
            && buckets.len() > 0
            && buckets.all(|start| start == 0 || starts.contains(&start)),
    )
}

fn sysv_hash(table: &[u8], symbols: usize) -> Option<bool> {
    let (header, rest) = pod::from_bytes::<elf::HashHeader<NativeEndian>>(table).ok()?;
    let (buckets, rest) =
        pod::slice_from_bytes::<Word>(rest, header.bucket_count.get(NE) as usize).ok()?;
    let (chains, _) = pod::slice_from_bytes::<Word>(rest, symbols).ok()?;
    // Each symbol is on one chain, so more steps than symbols means a cycle.
    let mut steps = symbols;
    for bucket in buckets {
        let mut index = bucket.get(NE);
        while index != 0 {
            steps = steps.checked_sub(1)?;
            index = chains.get(index as usize)?.get(NE);
        }
    }
    Some(!buckets.is_empty())
}

fn versions(file: &Elf) -> Result<(), Damage> {
    /// A version's index has 15 bits.
    const VERSION_LIMIT: usize = 1 << 15;
    let strings = file.symbols.strings();
    let mut indices = Vec::new();

    if let Some((libraries, _)) = file.sections.gnu_verneed(NE, file.bytes)? {
        let needed = file
            .tagged(elf::DT_NEEDED)
            .map(|tag| file.string(tag))
            .collect::<Result<Vec<_>, _>>()?;
        for library in libraries {
            let (library, versions) = library?;
            ensure!(
                library.vn_cnt.get(NE) > 0 && needed.contains(&library.file(NE, strings)?),
                "it needs versions of a library that it does not depend on"
            );
            for version in versions {
                let version = version?;
                ensure!(!version.name(NE, strings)?.is_empty(), "a symbol version is blank");
                ensure!(indices.len() < VERSION_LIMIT, "it has too many symbol versions");
                indices.push(version.vna_other.get(NE).0);
            }
        }
    }
    if let Some((definitions, _)) = file.sections.gnu_verdef(NE, file.bytes)? {
        for definition in definitions {
            let (definition, mut names) = definition?;
            let name = names.next()?.map(|name| name.name(NE, strings)).transpose()?;
            ensure!(name.is_some_and(|name| !name.is_empty()), "a symbol version is blank");
            ensure!(indices.len() < VERSION_LIMIT, "it has too many symbol versions");
            indices.push(definition.vd_ndx.get(NE).0);
        }
    }

    let index = |raw: u16| usize::from(raw) % VERSION_LIMIT;
    let highest = indices.iter().copied().map(index).max();
    let sound = match file.sections.gnu_versym(NE, file.bytes)? {
        Some((used, _)) => {
            used.len() == file.symbols.len()
                && used.iter().all(|used| index(used.0.get(NE).0) <= highest.unwrap_or(1))
        }
        None => highest.is_none(),
    };
    ensure!(sound, "its symbol versions are invalid");
    Ok(())
}

fn relocations(file: &Elf) -> Result<(), Damage> {
    let patches_code = file.value(elf::DT_TEXTREL).is_some()
        || file.value(elf::DT_FLAGS).is_some_and(|flags| flags & elf::DF_TEXTREL.0 != 0);
    let writable: Vec<_> = file
        .loads()
        .filter(|load| patches_code || load.p_flags(NE).contains(elf::PF_W))
        .map(|load| load.p_vaddr(NE)..load.p_vaddr(NE) + load.p_memsz(NE))
        .collect();
    let is_writable =
        |address: u64| address != 0 && writable.iter().any(|range| range.contains(&address));

    for section in file.allocated_of(elf::SHT_RELA) {
        let entries: &[Relocation] = section.data_as_array(NE, file.bytes)?;
        for entry in entries {
            let (address, info) = (entry.r_offset(NE), entry.r_info.get(NE));
            // A linker may leave a few entries unused.
            ensure!(
                info == 0 || is_writable(address),
                "a relocation is outside the library's data"
            );
            ensure!(((info >> 32) as usize) < file.symbols.len(), "a relocation names no symbol");
        }
        if file.value(elf::DT_RELA) == Some(section.sh_addr(NE)) {
            // The dynamic loader asserts that the first `DT_RELACOUNT` entries are all relative
            // relocations.
            let relative = entries.get(..file.value(elf::DT_RELACOUNT).unwrap_or(0) as usize);
            ensure!(
                relative.is_some_and(|relative| relative.iter().all(|entry| {
                    entry.r_info.get(NE) != 0 && entry.r_info == relative[0].r_info
                })),
                "its relocations are partly blank"
            );
        }
    }
    for section in file.allocated_of(elf::SHT_RELR) {
        ensure!(
            section.relr(NE, file.bytes)?.into_iter().flatten().all(is_writable),
            "a relocation is outside the library's data"
        );
    }
    Ok(())
}
