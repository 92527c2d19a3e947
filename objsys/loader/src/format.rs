//! Detects a library's format from its contents. Every format can be read on every system.
//!
//! Each format has a folder, whose reader implements [`LibraryFile`] and calls no operating system.

use std::env::consts::ARCH;

use crate::elf::{self, Elf};
use crate::error::ErrorKind;
use crate::hazard::Hazard;
use crate::macho::MachO;
use crate::pe::Pe;
use crate::sys;

/// How many of a file's first bytes [`Format::of`] looks at.
pub(crate) const HEADER_SIZE: usize = 64;

/// A format of shared libraries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Elf,
    Pe,
    MachO,
}

const SIGNATURES: [(&[u8], Format); 7] = [
    (b"\x7fELF", Format::Elf),
    (b"MZ", Format::Pe),
    // Thin files of 64 and 32 bits, then universal files with offsets of 32 and 64 bits.
    (b"\xcf\xfa\xed\xfe", Format::MachO),
    (b"\xce\xfa\xed\xfe", Format::MachO),
    (b"\xfe\xed\xfa", Format::MachO),
    (b"\xca\xfe\xba\xbe", Format::MachO),
    (b"\xca\xfe\xba\xbf", Format::MachO),
];

impl Format {
    /// The format of a file that begins with `bytes`.
    pub(crate) fn of(bytes: &[u8]) -> Result<Self, ErrorKind> {
        ensure!(bytes.iter().take(HEADER_SIZE).any(|&byte| byte != 0), "it has no header yet");
        // A file that ends in the middle of its signature counts as a match, so that the format's
        // reader can report it as truncated.
        let begins_with = |signature: &[u8]| bytes.iter().zip(signature).all(|(a, b)| a == b);
        match SIGNATURES.iter().find(|(signature, _)| begins_with(signature)) {
            Some((_, Self::Elf)) => elf::identify(bytes).map(|_| Self::Elf),
            Some(&(_, format)) => Ok(format),
            None => Err(ErrorKind::NotALibrary("it has no ELF, PE or Mach-O header".into())),
        }
    }

    fn systems(self) -> &'static str {
        match self {
            Self::Elf => "Linux or another system that uses ELF",
            Self::Pe => "Windows",
            Self::MachO => "macOS",
        }
    }
}

/// A shared library's file, whose headers have been parsed.
pub(crate) trait LibraryFile<'a> {
    /// The processor that the library was built for, named as in [`ARCH`].
    fn architecture(&self) -> &'static str;

    /// Checks that everything the system's loader will read is present and consistent.
    fn check_structure(&self) -> Result<(), ErrorKind>;

    /// Looks for parts that a writer has yet to fill in. Call after `check_structure`.
    fn check_filled(&self) -> Result<(), ErrorKind>;

    /// The contents of the section called `name`. In Mach-O, the name begins with the segment's
    /// name, as in `__TEXT,__text`.
    fn section(&self, name: &str) -> Option<&'a [u8]>;

    /// The features of the library that affect whether it can be unloaded.
    fn hazards(&self) -> Vec<Hazard>;

    /// The name of the separate file that has the library's debug information, if there is one.
    fn debug_link(&self) -> Option<&'a str> {
        None
    }

    /// What the plain back end needs to know about the library. Formats that the plain back end
    /// never loads keep this default.
    fn linkage(&self) -> Linkage<'a> {
        Linkage::default()
    }
}

/// What a library exports and imports, and where it looks for its dependencies.
#[derive(Default)]
#[allow(dead_code, reason = "only the plain back end reads all of it")]
pub(crate) struct Linkage<'a> {
    /// Functions and variables that it defines for others.
    pub(crate) exports: Vec<&'a str>,
    pub(crate) imports: Vec<&'a str>,
    /// The paths at which the library's dependencies are looked for, relative to its own folder.
    pub(crate) relative_paths: Vec<&'a str>,
    /// How much address space the library takes when it is loaded.
    pub(crate) span: u64,
}

impl Linkage<'_> {
    /// The first import through which the library could start a thread. This is for back ends that
    /// track no threads.
    pub(crate) fn untracked_threads(&self) -> Option<Hazard> {
        const STARTERS: [&str; 8] = [
            "pthread_create",
            "thrd_create",
            "timer_create",
            "mq_notify",
            "dispatch_async",
            "dispatch_after",
            "dispatch_group_async",
            "dispatch_source_create",
        ];
        let name =
            self.imports.iter().find(|name| STARTERS.iter().any(|it| name.starts_with(it)))?;
        Some(Hazard::UntrackedThreads(name.escape_default().take(64).collect()))
    }
}

/// Parses a library for any system and processor.
pub(crate) fn parse(bytes: &[u8]) -> Result<Box<dyn LibraryFile<'_> + '_>, ErrorKind> {
    match Format::of(bytes)? {
        Format::Elf => Ok(Box::new(Elf::parse(bytes)?)),
        Format::Pe => Ok(Box::new(Pe::parse(bytes)?)),

        Format::MachO => Ok(Box::new(MachO::parse(bytes)?)),
    }
}

/// Refuses a library that is for another system or processor.
pub(crate) fn check_native(bytes: &[u8]) -> Result<(), ErrorKind> {
    let (format, architecture) = (Format::of(bytes)?, parse(bytes)?.architecture());
    if format != sys::FORMAT {
        return Err(ErrorKind::WrongArchitecture(format!(
            "{architecture} on {}",
            format.systems()
        )));
    }
    if architecture != ARCH {
        return Err(ErrorKind::WrongArchitecture(architecture.into()));
    }
    Ok(())
}

/// What is wrong with a file that has a library's signature, but cannot be loaded.
pub(crate) struct Damage(pub(crate) String);

impl From<object::Error> for Damage {
    fn from(error: object::Error) -> Self {
        Self(error.to_string())
    }
}

impl From<Damage> for ErrorKind {
    fn from(damage: Damage) -> Self {
        Self::Damaged(damage.0)
    }
}

/// Returns [`Damage`] with the message unless the condition is true.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err($crate::format::Damage(format!($($message)+)).into());
        }
    };
}
pub(crate) use ensure;

/// Whether the `size` bytes at `start` lie within the `outer_size` bytes at `outer`.
pub(crate) fn within(start: u64, size: u64, outer: u64, outer_size: u64) -> bool {
    start >= outer && size <= outer_size && start - outer <= outer_size - size
}
