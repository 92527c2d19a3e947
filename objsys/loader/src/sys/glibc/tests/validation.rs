//! Seeded properties of the checks on a file.

use std::fs;
use std::ops::Range;

use object::NativeEndian as NE;
use object::elf::{self, FileHeader64};
use object::read::elf::{FileHeader, SectionHeader};

use super::*;
use crate::ErrorKind;
use crate::elf::Elf;
use crate::format::{self, LibraryFile};
use crate::sys::glibc::{imports, needs::Needs, rewrite::Rewrite};

/// A library with every kind of table, and several sectors of each.
fn sample(flags: &[&str]) -> Vec<u8> {
    let mut source = include_str!("lifecycle.c").to_owned();
    for n in 0..100 {
        source += &format!(
            "long f{n}(long x) {{ return x * {n}; }} static long s{n}; void *p{n}[] = {{ f{n}, &s{n} }};\n"
        );
    }
    let shop = Workshop::new();
    let flags =
        [&["-Wl,--build-id,-rpath,$ORIGIN,-soname,sample,--default-symver"], flags].concat();
    fs::read(shop.build("sample.so", &source, &flags)).unwrap()
}

fn samples() -> [Vec<u8>; 2] {
    [sample(&["-Wl,--hash-style=gnu"]), sample(&["-s", "-Wl,--hash-style=sysv"])]
}

/// Everything that the loader does with a file's bytes.
fn check(bytes: &[u8]) -> Result<(), ErrorKind> {
    format::check_native(bytes)?;
    let elf = Elf::parse(bytes)?;
    elf.check_structure()?;
    elf.check_filled()?;
    elf.hazards();
    Needs::of(&elf, Path::new("/"))?;
    Rewrite::plan(&elf, Path::new("/"), imports::replacement).map(drop)
}

fn zeroed(bytes: &[u8], range: Range<usize>) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[range].fill(0);
    bytes
}

/// The name and place of each section of code or of the dynamic loader's tables.
fn vital_sections(bytes: &[u8]) -> Vec<(String, Range<usize>)> {
    let sections = FileHeader64::<NE>::parse(bytes).unwrap().sections(NE, bytes).unwrap();
    let mut vital = Vec::new();
    for section in sections.iter() {
        let name = String::from_utf8_lossy(sections.section_name(NE, section).unwrap());
        if section.sh_flags(NE).contains(elf::SHF_EXECINSTR)
            || [".dyn", ".rela", ".eh_frame", ".gnu.version_", ".note.gnu.build-id"]
                .iter()
                .any(|vital| name.starts_with(vital))
        {
            let (offset, size) = section.file_range(NE).unwrap();
            vital.push((name.into_owned(), offset as usize..(offset + size) as usize));
        }
    }
    vital
}

#[test]
fn every_truncation_is_refused() {
    for bytes in samples() {
        check(&bytes).unwrap();
        for length in 1..bytes.len() {
            assert!(
                matches!(check(&bytes[..length]), Err(ErrorKind::Damaged(_))),
                "{length} bytes"
            );
        }
    }
}

#[test]
fn every_blank_tail_is_refused() {
    for mut bytes in samples() {
        // The last fields of the last section header mean nothing to a loader.
        let end = bytes.len() - 32;
        bytes[end..].fill(0);
        for start in (0..=end).rev() {
            bytes[start] = 0;
            assert!(check(&bytes).is_err(), "blank from {start}");
        }
    }
}

#[test]
fn a_blank_section_or_sector_of_code_or_tables_is_refused() {
    for bytes in samples() {
        let mut sectors = 0;
        for (name, range) in vital_sections(&bytes) {
            assert!(check(&zeroed(&bytes, range.clone())).is_err(), "all of {name}");
            for start in (range.start / 512 * 512..range.end.saturating_sub(32)).step_by(512) {
                assert!(check(&zeroed(&bytes, start..start + 512)).is_err(), "{name} at {start}");
                sectors += 1;
            }
        }
        assert!(sectors > 20);
    }
}

#[test]
fn no_damage_makes_the_checks_panic_or_hang() {
    for original in samples() {
        let tables = vital_sections(&original);
        let (mut accepted, mut refused) = (0, 0);
        for seed in 0..4000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut bytes = original.clone();
            for _ in 0..random.usize(1..4) {
                let region = match random.u8(0..4) {
                    0 => 0..1024,
                    1 => bytes.len() - 2048..bytes.len(),
                    2 => random.choice(&tables).unwrap().1.clone(),
                    _ => 0..bytes.len(),
                };
                let at = random.usize(region);
                let end = bytes.len().min(at + (1 << random.u8(0..11)));
                match random.u8(0..5) {
                    0 => bytes[at..end].fill(0),
                    1 => bytes[at & !7..][..8].fill(0xff),
                    2 => random.fill(&mut bytes[at..end]),
                    _ => bytes[at] ^= 1 << random.u8(0..8),
                }
            }
            match std::panic::catch_unwind(|| check(&bytes).is_ok()) {
                Ok(true) => accepted += 1,
                Ok(false) => refused += 1,
                Err(_) => panic!("seed {seed}"),
            }
        }
        assert!(accepted > 100 && refused > 1000, "{accepted} accepted, {refused} refused");
    }
}

#[test]
#[ignore = "reads every library of the system"]
fn the_systems_own_libraries_are_accepted() {
    let mut folders = vec![PathBuf::from("/usr/lib")];
    let (mut accepted, mut refused) = (0, Vec::new());
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let (path, kind) = (entry.path(), entry.file_type().unwrap());
            if kind.is_dir() {
                folders.push(path);
            } else if kind.is_file() && entry.file_name().to_string_lossy().contains(".so") {
                match Snapshot::take(&path, None) {
                    Ok(_) => accepted += 1,
                    Err(error)
                        if matches!(error.kind(), ErrorKind::Damaged(_))
                            && entry.metadata().unwrap().len() > 0 =>
                    {
                        refused.push(error.to_string())
                    }
                    Err(_) => {}
                }
            }
        }
    }
    assert!(accepted > 10 && refused.is_empty(), "{accepted} accepted, but {refused:#?}");
}
