//! Chooses one library from a universal file, which has one for each of several processors.

use std::env::consts::ARCH;

use object::macho::{self, CpuType};
use object::read::macho::{FatArch, MachOFatFile};

use crate::error::ErrorKind;
use crate::format::{Damage, ensure};

/// Java's class files have the same magic number as universal files. They have their version, which
/// is at least 45, in the place where a universal file has its number of libraries.
const FIRST_JAVA_VERSION: u32 = 45;
/// The subtype of ARM code that uses pointer authentication. Ordinary programs cannot load it.
const ARM64E: u8 = 2;

/// The name of a processor that macOS runs on.
pub(super) fn architecture(cpu: CpuType, subtype: u32) -> Option<&'static str> {
    match cpu {
        macho::CPU_TYPE_X86_64 => Some("x86_64"),
        // The high bits are flags.
        macho::CPU_TYPE_ARM64 if subtype as u8 == ARM64E => Some("arm64e"),
        macho::CPU_TYPE_ARM64 => Some("aarch64"),
        _ => None,
    }
}

/// Returns the library for this processor, or else the first one for a processor that is known. A
/// thin file, which has only one library, is returned whole.
pub(super) fn choose(bytes: &[u8]) -> Result<&[u8], ErrorKind> {
    let Some((&[0xca, 0xfe, 0xba, width], rest)) = bytes.split_first_chunk() else {
        return Ok(bytes);
    };
    if rest.first_chunk().is_some_and(|count| u32::from_be_bytes(*count) >= FIRST_JAVA_VERSION) {
        return Err(ErrorKind::NotALibrary("it is a Java class".into()));
    }
    match width {
        0xbf => choose_from::<macho::FatArch64>(bytes),
        _ => choose_from::<macho::FatArch32>(bytes),
    }
}

fn choose_from<Entry: FatArch>(bytes: &[u8]) -> Result<&[u8], ErrorKind> {
    let entries = MachOFatFile::<Entry>::parse(bytes).map_err(Damage::from)?.arches();
    ensure!(!entries.is_empty(), "its list of processors is blank");
    let mut libraries = Vec::new();
    for entry in entries {
        let library = entry.data(bytes).unwrap_or_default();
        ensure!(!library.is_empty(), "it is truncated, or its list of processors is partly blank");
        libraries.extend(architecture(entry.cputype(), entry.cpusubtype().0).zip(Some(library)));
    }
    match libraries.iter().find(|(name, _)| *name == ARCH).or(libraries.first()) {
        Some(&(_, library)) => Ok(library),
        None => Err(ErrorKind::WrongArchitecture("it has no 64-bit Intel or ARM code".into())),
    }
}
