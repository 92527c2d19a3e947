//! Tells the formats of libraries apart by their contents, and reads any of them on any system.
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
        // A file that ends within its signature is left for the reader to call truncated.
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
    /// The processor that it is for, named as in [`ARCH`].
    fn architecture(&self) -> &'static str;

    /// Checks that what the system's loader will read is there and agrees with itself.
    fn check_structure(&self) -> Result<(), ErrorKind>;

    /// Looks for parts that a writer has yet to fill in. Call after `check_structure`.
    fn check_filled(&self) -> Result<(), ErrorKind>;

    /// The contents of the section called `name`. In Mach-O that begins with the segment's name, as
    /// `__TEXT,__text` does.
    fn section(&self, name: &str) -> Option<&'a [u8]>;

    /// What bears on unloading it.
    fn hazards(&self) -> Vec<Hazard>;

    /// The name of the file that has its debug information, if that was moved out.
    fn debug_link(&self) -> Option<&'a str> {
        None
    }

    /// What the plain back end needs to know. It loads no format that leaves this out.
    fn linkage(&self) -> Linkage<'a> {
        Linkage::default()
    }
}

/// How a library fits into a process.
#[derive(Default)]
#[allow(dead_code, reason = "only the plain back end reads all of it")]
pub(crate) struct Linkage<'a> {
    /// Functions and variables that it defines for others.
    pub(crate) exports: Vec<&'a str>,
    pub(crate) imports: Vec<&'a str>,
    /// The paths, from its own folder, at which its dependencies are looked for.
    pub(crate) relative_paths: Vec<&'a str>,
    /// The size of the addresses that it takes when loaded.
    pub(crate) span: u64,
}

impl Linkage<'_> {
    /// The first way in which it can start a thread, for a system that tracks none.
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

/// What is wrong with a file that began as a library.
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
