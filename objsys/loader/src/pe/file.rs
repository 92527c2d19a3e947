//! The parts of a DLL's file that the loader reads.
//!
//! An address here is relative to where the DLL is mapped.

use std::ffi::CStr;
use std::ops::Range;

use object::pe::{self, ImageNtHeaders64, ImageSectionHeader, ImageTlsDirectory64};
use object::read::pe::{self as read, PeFile64};
use object::{LittleEndian as LE, U32, U64, pod};

use crate::error::ErrorKind;
use crate::format::{Damage, ensure};

/// Windows loads no file that has more.
const SECTION_LIMIT: usize = 96;
/// These bound the work on a file whose tables have no end.
const DEPENDENCY_LIMIT: usize = 1024;
const IMPORT_LIMIT: usize = 1 << 18;
const NAME_LIMIT: usize = 4096;
const CALLBACK_LIMIT: usize = 1024;
/// The most bytes of thread-locals that a DLL may ask for in each thread.
const BLOCK_LIMIT: usize = 64 << 20;

pub(super) const WORD: u32 = 8;

/// A DLL whose headers and imports are known to lie within the file.
pub(crate) struct Pe<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) file: PeFile64<'a>,
    pub(super) architecture: &'static str,
    pub(crate) dependencies: Vec<Dependency<'a>>,
}

/// A DLL that another one imports from.
pub(crate) struct Dependency<'a> {
    pub(crate) name: &'a str,
    /// It is not loaded until one of its functions is called.
    pub(crate) is_delayed: bool,
    /// The names that are imported, each with the address of the word that Windows binds to it.
    /// Imports by number are left out.
    pub(crate) imports: Vec<(&'a str, u32)>,
}

/// What a DLL tells Windows about its thread-locals.
pub(crate) struct ThreadLocals {
    /// The addresses of the initial bytes of each thread's block of variables. The rest of the
    /// block starts as zeros.
    pub(crate) template: Range<u32>,
    pub(crate) block_size: usize,
    /// The address of the variable that says which of a thread's blocks is this DLL's.
    pub(crate) index: u32,
    /// The addresses of the words that point to the functions that Windows calls whenever a thread
    /// starts or ends.
    pub(crate) callbacks: Range<u32>,
}

/// Checks that `bytes` begin as a 64-bit DLL, and returns its architecture.
fn identify(bytes: &[u8]) -> Result<&'static str, ErrorKind> {
    use ErrorKind::{NotALibrary, WrongArchitecture};

    let truncated = || Damage("it is truncated within its headers".into());
    let (dos, _) = pod::from_bytes::<pe::ImageDosHeader>(bytes).map_err(|()| truncated())?;
    let start = dos.e_lfanew.get(LE) as usize;
    ensure!(start != 0, "its headers are partly blank");
    let rest = bytes.get(start..).ok_or_else(truncated)?;
    let (headers, _) = pod::from_bytes::<ImageNtHeaders64>(rest).map_err(|()| truncated())?;
    let (signature, header) = (headers.signature.get(LE), &headers.file_header);
    let (machine, flags) = (header.machine.get(LE), header.characteristics.get(LE));
    ensure!(signature != 0, "its headers are partly blank");
    if signature != pe::IMAGE_NT_SIGNATURE {
        return Err(NotALibrary("it has no PE header".into()));
    }
    ensure!(machine.0 != 0 && flags.0 != 0, "its headers are partly blank");
    if !flags.contains(pe::IMAGE_FILE_DLL) {
        return Err(NotALibrary("it is a program".into()));
    }
    let count = usize::from(header.number_of_sections.get(LE));
    ensure!(count <= SECTION_LIMIT, "it has more than {SECTION_LIMIT} sections");
    match machine {
        pe::IMAGE_FILE_MACHINE_AMD64 => Ok("x86_64"),
        pe::IMAGE_FILE_MACHINE_ARM64 => Ok("aarch64"),
        pe::IMAGE_FILE_MACHINE_I386 => Err(WrongArchitecture("it is not 64-bit".into())),
        _ => Err(WrongArchitecture(format!("PE machine {:#x}", machine.0))),
    }
}

impl<'a> Pe<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, ErrorKind> {
        let architecture = identify(bytes)?;
        let file = PeFile64::parse(bytes).map_err(Damage::from)?;
        let mut pe = Self { bytes, file, architecture, dependencies: Vec::new() };
        for section in pe.sections() {
            let (start, size) =
                (section.pointer_to_raw_data.get(LE), section.size_of_raw_data.get(LE));
            let end = u64::from(start) + u64::from(size);
            ensure!(
                end <= bytes.len() as u64,
                "it is truncated: {} bytes of at least {end}",
                bytes.len()
            );
        }
        pe.dependencies = pe.read_dependencies()?;
        Ok(pe)
    }

    pub(super) fn header(&self) -> &'a pe::ImageOptionalHeader64 {
        &self.file.nt_headers().optional_header
    }

    pub(super) fn sections(&self) -> impl Iterator<Item = &'a ImageSectionHeader> + use<'a> {
        self.file.section_table().iter()
    }

    /// How many bytes it takes when it is mapped.
    pub(crate) fn size(&self) -> usize {
        self.header().size_of_image.get(LE) as usize
    }

    /// The address of `DllMain`, or of the runtime's function that calls it.
    pub(crate) fn entry(&self) -> Option<u32> {
        Some(self.header().address_of_entry_point.get(LE)).filter(|&it| it != 0)
    }

    /// The file's bytes from `address` to the end of its section.
    pub(super) fn at(&self, address: u32) -> Result<&'a [u8], Damage> {
        let data = self.file.section_table().pe_data_at(self.bytes, address);
        data.ok_or_else(|| Damage("a table points outside the file".into()))
    }

    /// The bytes of the table with this index among the data directories. Empty if there is none.
    pub(super) fn directory(&self, index: usize) -> Result<&'a [u8], Damage> {
        let Some(directory) = self.file.data_directory(index) else { return Ok(&[]) };
        Ok(directory.data(self.bytes, &self.file.section_table())?)
    }

    /// Converts a `pointer` from the file to a relative address. The file's pointers assume that the
    /// DLL is mapped at its preferred base.
    pub(super) fn address_of(&self, pointer: u64) -> Result<u32, Damage> {
        let address = u32::try_from(pointer.wrapping_sub(self.header().image_base.get(LE))).ok();
        let address = address.filter(|&it| it <= self.header().size_of_image.get(LE));
        address.ok_or_else(|| Damage("a table points outside the library".into()))
    }

    /// The words at `address`, up to the first zero.
    pub(super) fn words(&self, address: u32, limit: usize) -> Result<&'a [U64<LE>], Damage> {
        let data = self.at(address)?;
        let count = (data.len() / WORD as usize).min(limit + 1);
        let words =
            pod::slice_from_bytes::<U64<LE>>(data, count).map_or(&[][..], |(words, _)| words);
        let end = words.iter().position(|word| word.get(LE) == 0);
        end.map(|end| &words[..end]).ok_or_else(|| Damage("a table has no end".into()))
    }

    fn name(&self, address: u32) -> Result<&'a str, Damage> {
        let data = self.at(address)?;
        let name = CStr::from_bytes_until_nul(&data[..data.len().min(NAME_LIMIT)]).ok();
        let name = name.and_then(|it| it.to_str().ok()).filter(|it| !it.is_empty());
        name.ok_or_else(|| Damage("the name of an import is blank or unreadable".into()))
    }

    fn read_dependencies(&self) -> Result<Vec<Dependency<'a>>, Damage> {
        // For each dependency: the addresses of its name, of the list of names that are imported from
        // it, and of the words that Windows binds to them. The flag says whether it is delay-loaded.
        let mut tables = Vec::new();
        if let Some(table) = self.file.import_table()? {
            for entry in table.descriptors()?.take(DEPENDENCY_LIMIT + 1) {
                let entry = entry?;
                let (names, words) = (entry.original_first_thunk, entry.first_thunk);
                let names = if names.get(LE) == 0 { words } else { names };
                tables.push(([entry.name, names, words], false));
            }
            ensure!(
                !tables.is_empty() || self.directory(pe::IMAGE_DIRECTORY_ENTRY_IAT)?.is_empty(),
                "its imports are blank"
            );
        }
        if let Some(table) = self.file.delay_load_import_table()? {
            for entry in table.descriptors()?.take(DEPENDENCY_LIMIT + 1) {
                let entry = entry?;
                tables.push((
                    [
                        entry.dll_name_rva,
                        entry.import_name_table_rva,
                        entry.import_address_table_rva,
                    ],
                    true,
                ));
            }
        }
        ensure!(
            tables.len() <= DEPENDENCY_LIMIT,
            "it needs more than {DEPENDENCY_LIMIT} libraries"
        );

        let mut allowed = IMPORT_LIMIT;
        let read = |(addresses, is_delayed): ([U32<LE>; 3], bool)| {
            let [name, names, words] = addresses.map(|it| it.get(LE));
            let thunks = self.words(names, allowed)?;
            allowed -= thunks.len();
            let end = u64::from(words) + thunks.len() as u64 * u64::from(WORD);
            ensure!(
                end <= self.header().size_of_image.get(LE).into() && self.at(words).is_ok(),
                "its imports are misplaced"
            );
            let mut imports = Vec::new();
            for (thunk, word) in thunks.iter().zip((words..end as u32).step_by(WORD as usize)) {
                let thunk = pe::ImageThunkData64(*thunk);
                if !read::ImageThunkData::is_ordinal(thunk) {
                    // A hint of two bytes comes before the name.
                    imports.push((self.name(read::ImageThunkData::address(thunk) + 2)?, word));
                }
            }
            Ok(Dependency { name: self.name(name)?, is_delayed, imports })
        };
        tables.into_iter().map(read).collect()
    }

    pub(crate) fn thread_locals(&self) -> Result<Option<ThreadLocals>, Damage> {
        let Some(directory) = self.file.data_directory(pe::IMAGE_DIRECTORY_ENTRY_TLS) else {
            return Ok(None);
        };
        let damaged = || Damage("its table of thread-locals is cut short".into());
        let data = self.at(directory.virtual_address.get(LE))?;
        let (table, _) = pod::from_bytes::<ImageTlsDirectory64>(data).map_err(|()| damaged())?;
        let (start, end) =
            (table.start_address_of_raw_data.get(LE), table.end_address_of_raw_data.get(LE));
        let template =
            if start == end { 0..0 } else { self.address_of(start)?..self.address_of(end)? };
        ensure!(template.start <= template.end, "its table of thread-locals is misplaced");
        let callbacks = match table.address_of_call_backs.get(LE) {
            0 => 0..0,
            pointer => {
                let first = self.address_of(pointer)?;
                first..first.saturating_add(self.words(first, CALLBACK_LIMIT)?.len() as u32 * WORD)
            }
        };
        let block_size = template.len() + table.size_of_zero_fill.get(LE) as usize;
        ensure!(block_size <= BLOCK_LIMIT, "it asks for {block_size} bytes of thread-locals");
        Ok(Some(ThreadLocals {
            block_size,
            template,
            index: self.address_of(table.address_of_index.get(LE))?,
            callbacks,
        }))
    }

    /// The path of its PDB file, as the linker wrote it.
    pub(super) fn symbol_file(&self) -> Option<&'a str> {
        /// The signature, the GUID and the age come before the path.
        const PREFIX: usize = 24;
        let data = self.directory(pe::IMAGE_DIRECTORY_ENTRY_DEBUG).ok()?;
        let entries = pod::slice_from_all_bytes::<pe::ImageDebugDirectory>(data).ok()?;
        let entry = entries.iter().find(|it| it.typ.get(LE) == pe::IMAGE_DEBUG_TYPE_CODEVIEW)?;
        let record = self.bytes.get(entry.pointer_to_raw_data.get(LE) as usize..)?;
        CStr::from_bytes_until_nul(record.get(PREFIX..)?).ok()?.to_str().ok()
    }
}
