//! The parts of a Mach-O library that the loader reads.

use object::read::macho::{
    LoadCommandData, LoadCommandVariant, MachHeader as _, Nlist as _, Section as _, Segment as _,
    SymbolTable,
};
use object::{LittleEndian, macho, pod};

use super::universal;
use crate::error::ErrorKind;
use crate::format::{Damage, ensure};

pub(super) const LE: LittleEndian = LittleEndian;

type Header = macho::MachHeader64<LittleEndian>;
pub(super) type Segment = macho::SegmentCommand64<LittleEndian>;
pub(super) type Section = macho::Section64<LittleEndian>;

const MAGIC: [u8; 4] = [0xcf, 0xfa, 0xed, 0xfe];
const COMMAND_LIMIT: u32 = 4096;
/// A symbol gives the number of its section in one byte.
const SECTION_LIMIT: usize = 255;

/// One library's commands, segments and symbols, each known to lie within the file.
pub(crate) struct MachO<'a> {
    /// The library's bytes. In a universal file, these are only a part of the file.
    pub(super) bytes: &'a [u8],
    pub(super) architecture: &'static str,
    pub(super) commands: Vec<LoadCommandData<'a, LittleEndian>>,
    pub(super) segments: Vec<(&'a Segment, &'a [Section])>,
    pub(super) symbols: SymbolTable<'a, Header>,
}

impl<'a> MachO<'a> {
    pub(crate) fn parse(file: &'a [u8]) -> Result<Self, ErrorKind> {
        let bytes = universal::choose(file)?;
        if bytes.starts_with(b"!<arch>") {
            return Err(ErrorKind::NotALibrary("it is a static library".into()));
        }
        let Ok((header, _)) = pod::from_bytes::<Header>(bytes) else {
            return Err(Damage("it is truncated within the Mach-O header".into()).into());
        };
        let (cpu, kind) = (header.cputype(LE), header.filetype(LE));
        ensure!(cpu.0 != 0 && kind.0 != 0, "the Mach-O header is partly blank");
        let architecture = universal::architecture(cpu, header.cpusubtype(LE).0);
        let Some(architecture) = architecture.filter(|_| bytes.starts_with(&MAGIC)) else {
            return Err(ErrorKind::WrongArchitecture("it has no 64-bit Intel or ARM code".into()));
        };
        if !matches!(kind, macho::MH_DYLIB | macho::MH_BUNDLE) {
            let cause = "it is a program, an object file or a core dump";
            return Err(ErrorKind::NotALibrary(cause.into()));
        }
        Ok(Self::with_header(header, architecture, bytes)?)
    }

    fn with_header(
        header: &'a Header,
        architecture: &'static str,
        bytes: &'a [u8],
    ) -> Result<Self, Damage> {
        ensure!(header.ncmds(LE) <= COMMAND_LIMIT, "it has more than {COMMAND_LIMIT} commands");
        let commands = header.load_commands(LE, bytes, 0)?.collect::<Result<Vec<_>, _>>()?;
        let mut segments = Vec::new();
        for command in &commands {
            if let Some((segment, rest)) = command.segment_64()? {
                let (offset, size) = segment.file_range(LE);
                let (length, end) = (bytes.len(), offset.saturating_add(size));
                ensure!(end <= length as u64, "it is truncated: {length} bytes of at least {end}");
                segments.push((segment, segment.sections(LE, rest)?));
            }
        }
        let count: usize = segments.iter().map(|(_, sections)| sections.len()).sum();
        ensure!(count <= SECTION_LIMIT, "it has more than {SECTION_LIMIT} sections");

        let Some(table) = commands.iter().find_map(|command| command.symtab().transpose()) else {
            return Err(Damage("it has no symbol table".into()));
        };
        Ok(Self { bytes, architecture, commands, segments, symbols: table?.symbols(LE, bytes)? })
    }

    pub(super) fn sections(&self) -> impl Iterator<Item = &'a Section> {
        self.segments.iter().flat_map(|&(_, sections)| sections)
    }

    pub(super) fn contents(&self, section: &Section) -> Result<&'a [u8], Damage> {
        Ok(section.data(LE, self.bytes, section.offset(LE).into())?)
    }

    /// The contents of a section. `name` has the segment's name too, as in `__TEXT,__text`.
    pub(super) fn section(&self, name: &str) -> Option<&'a [u8]> {
        let (segment, name) = name.split_once(',')?;
        let is_named =
            |it: &&Section| it.segment_name() == segment.as_bytes() && it.name() == name.as_bytes();
        self.contents(self.sections().find(is_named)?).ok()
    }

    /// The names of the symbols that it exports if `defined` is true, or else of those that it
    /// imports. The underscore that Mach-O puts before each name is removed.
    pub(super) fn external_symbols(&self, defined: bool) -> impl Iterator<Item = &'a str> {
        let is_wanted = move |symbol: &&macho::Nlist64<LittleEndian>| {
            !symbol.is_stab()
                && symbol.n_type().contains(macho::N_EXT)
                && if defined { symbol.is_definition() } else { symbol.is_undefined() }
        };
        self.symbols.iter().filter(is_wanted).filter_map(|symbol| {
            str::from_utf8(symbol.name(LE, self.symbols.strings()).ok()?).ok()?.strip_prefix('_')
        })
    }

    /// The libraries that it needs, and the folders in which they are looked for.
    pub(super) fn paths(&self) -> impl Iterator<Item = &'a str> {
        self.commands.iter().filter_map(|command| {
            let path = match command.variant().ok()? {
                LoadCommandVariant::Dylib(needed) => needed.dylib.name,
                LoadCommandVariant::Rpath(folder) => folder.path,
                _ => return None,
            };
            str::from_utf8(command.string(LE, path).ok()?).ok()
        })
    }

    /// How many bytes of address space it takes when it is loaded.
    pub(super) fn span(&self) -> u64 {
        let segments = || self.segments.iter().map(|(segment, _)| segment);
        let end = segments().map(|it| it.vmaddr(LE).saturating_add(it.vmsize(LE))).max();
        end.unwrap_or(0) - segments().map(|it| it.vmaddr(LE)).min().unwrap_or(0)
    }
}

/// A section's name, escaped so that it can be printed in a message.
pub(super) fn name(section: &Section) -> String {
    format!("{},{}", section.segment_name().escape_ascii(), section.name().escape_ascii())
}
