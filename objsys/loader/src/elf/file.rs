//! The parts of a library's file that the loader reads.

use object::elf::{self, DynamicTag, SectionType};
use object::read::elf::{
    Dyn as _, FileHeader as _, ProgramHeader as _, SectionHeader as _, Sym as _,
};
use object::read::elf::{SectionTable, SymbolTable};
use object::{NativeEndian, pod};

use crate::error::ErrorKind;
pub(super) use crate::format::{Damage, ensure, within};

pub(crate) const NE: NativeEndian = NativeEndian;

pub(crate) type Header = elf::FileHeader64<NativeEndian>;
pub(crate) type Segment = elf::ProgramHeader64<NativeEndian>;
pub(crate) type Section = elf::SectionHeader64<NativeEndian>;
pub(crate) type Symbol = elf::Sym64<NativeEndian>;
pub(crate) type Tag = elf::Dyn64<NativeEndian>;

const SEGMENT_LIMIT: usize = 256;
const SECTION_LIMIT: usize = 4096;
const TAG_LIMIT: usize = 4096;

const MACHINES: [(elf::Machine, &str); 8] = [
    (elf::EM_X86_64, "x86_64"),
    (elf::EM_AARCH64, "aarch64"),
    (elf::EM_RISCV, "riscv64"),
    (elf::EM_PPC64, "powerpc64"),
    (elf::EM_S390, "s390x"),
    (elf::EM_LOONGARCH, "loongarch64"),
    (elf::EM_386, "x86"),
    (elf::EM_ARM, "arm"),
];

/// Checks that `bytes` begin as a shared library of 64 bits, in this machine's byte order.
pub(crate) fn identify(bytes: &[u8]) -> Result<&Header, ErrorKind> {
    use ErrorKind::{NotALibrary, WrongArchitecture};

    if !bytes.iter().zip(elf::ELFMAG).all(|(&byte, magic)| byte == magic) {
        return Err(NotALibrary("it has no ELF header".into()));
    }
    let Ok((header, _)) = pod::from_bytes::<Header>(bytes) else {
        return Err(Damage("it is truncated within the ELF header".into()).into());
    };
    let machine = header.e_machine(NE);
    ensure!(machine != elf::EM_NONE, "the ELF header is partly blank");
    if header.e_ident.class != elf::ELFCLASS64 {
        return Err(WrongArchitecture("it is not 64-bit".into()));
    }
    if header.is_big_endian() != cfg!(target_endian = "big") {
        return Err(WrongArchitecture("it has the other byte order".into()));
    }
    match architecture(header) {
        None => return Err(WrongArchitecture(format!("ELF machine {}", machine.0))),
        Some(name @ ("x86" | "arm")) => return Err(WrongArchitecture(name.into())),
        Some(_) => {}
    }
    if header.e_type(NE) != elf::ET_DYN {
        return Err(NotALibrary("it is a program, an object file or a core dump".into()));
    }
    Ok(header)
}

pub(super) fn architecture(header: &Header) -> Option<&'static str> {
    MACHINES.iter().find(|(known, _)| *known == header.e_machine(NE)).map(|&(_, name)| name)
}

/// Whether `bytes` are a library that was linked or stripped to have no section headers. Such a
/// file cannot be checked.
pub(crate) fn has_no_sections(bytes: &[u8]) -> bool {
    identify(bytes).is_ok_and(|header| header.e_shoff(NE) == 0 && header.e_phnum(NE) > 0)
}

/// A library's headers and dynamic tables, each known to lie within the file.
pub(crate) struct Elf<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) header: &'a Header,
    pub(crate) segments: &'a [Segment],
    pub(crate) sections: SectionTable<'a, Header>,
    /// The whole dynamic section, including its terminator and any padding.
    pub(crate) tags: &'a [Tag],
    pub(crate) symbols: SymbolTable<'a, Header>,
}

impl<'a> Elf<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, ErrorKind> {
        Ok(Self::with_header(identify(bytes)?, bytes)?)
    }

    fn with_header(header: &'a Header, bytes: &'a [u8]) -> Result<Self, Damage> {
        let count = u64::from(header.e_shnum(NE));
        let end = header.e_shoff(NE).saturating_add(count * size_of::<Section>() as u64);
        ensure!(
            end <= bytes.len() as u64,
            "it is truncated: {} bytes of at least {end}",
            bytes.len()
        );
        let headers = header.section_headers(NE, bytes)?;
        ensure!(!headers.is_empty(), "it has no section headers");
        ensure!(headers.len() <= SECTION_LIMIT, "it has more than {SECTION_LIMIT} sections");
        ensure!(
            headers[1..].iter().all(|section| section.sh_type(NE) != elf::SHT_NULL),
            "its section headers are blank"
        );
        let segments = header.program_headers(NE, bytes)?;
        ensure!(segments.len() <= SEGMENT_LIMIT, "it has more than {SEGMENT_LIMIT} segments");

        let sections = header.sections(NE, bytes)?;
        let Some((tags, _)) = sections.dynamic(NE, bytes)? else {
            return Err(Damage("it has no dynamic section".into()));
        };
        ensure!(tags.len() <= TAG_LIMIT, "it has more than {TAG_LIMIT} dynamic tags");
        let symbols = sections.symbols(NE, bytes, elf::SHT_DYNSYM)?;
        ensure!(!symbols.is_empty(), "it has no dynamic symbols");
        Ok(Self { bytes, header, segments, sections, tags, symbols })
    }

    pub(crate) fn section(&self, name: &str) -> Option<&'a [u8]> {
        let (_, section) = self.sections.section_by_name(NE, name.as_bytes())?;
        section.data(NE, self.bytes).ok()
    }

    /// The symbols that the library takes from others, by name.
    pub(crate) fn imports(&self) -> impl Iterator<Item = (&'a str, &'a Symbol)> {
        self.symbols.iter().filter(|symbol| symbol.is_undefined(NE)).filter_map(|symbol| {
            let name = self.symbols.symbol_name(NE, symbol).ok()?;
            Some((str::from_utf8(name).ok()?, symbol))
        })
    }

    pub(crate) fn unique_symbols(&self) -> impl Iterator<Item = &'a Symbol> {
        self.symbols
            .iter()
            .filter(|symbol| symbol.st_bind() == elf::STB_GNU_UNIQUE && !symbol.is_undefined(NE))
    }

    pub(crate) fn is_nodelete(&self) -> bool {
        self.value(elf::DT_FLAGS_1).is_some_and(|flags| flags & elf::DF_1_NODELETE.0 != 0)
    }

    pub(crate) fn has_static_tls(&self) -> bool {
        self.segments.iter().any(|segment| segment.p_type(NE) == elf::PT_TLS)
            && self.value(elf::DT_FLAGS).is_some_and(|flags| flags & elf::DF_STATIC_TLS.0 != 0)
    }

    pub(crate) fn tagged(&self, kind: DynamicTag) -> impl Iterator<Item = &'a Tag> {
        self.tags.iter().filter(move |tag| tag.d_tag(NE) == kind)
    }

    /// The value of a dynamic tag. If the tag occurs more than once, the last one counts, as it
    /// does for the dynamic loader.
    pub(crate) fn value(&self, kind: DynamicTag) -> Option<u64> {
        self.tagged(kind).last().map(|tag| tag.d_val(NE))
    }

    pub(crate) fn string(&self, tag: &Tag) -> Result<&'a [u8], Damage> {
        Ok(tag.string(NE, self.symbols.strings())?)
    }

    pub(crate) fn loads(&self) -> impl Iterator<Item = &'a Segment> {
        self.segments.iter().filter(|segment| segment.p_type(NE) == elf::PT_LOAD)
    }

    /// The loaded segment that has all of the `size` bytes at `address`.
    pub(crate) fn load_at(&self, address: u64, size: u64) -> Option<&'a Segment> {
        self.loads().find(|load| within(address, size, load.p_vaddr(NE), load.p_memsz(NE)))
    }

    /// The sections that are loaded into memory.
    pub(crate) fn allocated(&self) -> impl Iterator<Item = &'a Section> {
        self.sections.iter().filter(|section| {
            section.sh_flags(NE).contains(elf::SHF_ALLOC) && section.sh_size(NE) > 0
        })
    }

    pub(crate) fn allocated_of(&self, kind: SectionType) -> impl Iterator<Item = &'a Section> {
        self.allocated().filter(move |section| section.sh_type(NE) == kind)
    }

    /// A section's name, shortened and escaped for use in a message.
    pub(crate) fn name(&self, section: &Section) -> String {
        let name = self.sections.section_name(NE, section).unwrap_or_default();
        name[..name.len().min(64)].escape_ascii().to_string()
    }

    /// The offset of `part` in the file. `part` must be borrowed from this file's bytes.
    pub(crate) fn offset_of<T: ?Sized>(&self, part: &T) -> u64 {
        (std::ptr::from_ref(part).addr() - self.bytes.as_ptr().addr()) as u64
    }
}
