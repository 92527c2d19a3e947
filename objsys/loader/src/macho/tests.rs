//! The reader, on files from clang, lld and llvm-lipo. `.ci/slow/formats.sh` runs these.

use std::env::consts::ARCH;
use std::fs;
use std::path::Path;
use std::process::Command;

use crate::format::{self, LibraryFile};
use crate::{ErrorKind, Hazard};

fn run(folder: &Path, line: &str) {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    assert!(command.args(words).current_dir(folder).status().unwrap().success(), "{line}");
}

/// A library for ARM, which lld signs, one for Intel, which it does not, and a universal one.
fn samples() -> [Vec<u8>; 3] {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let mut source = r#"#include "objsys.h"
        OBJSYS_MANIFEST("sample", "1", OBJSYS_NO_FLAGS, "");
        int pthread_create(void); static char zeros[1 << 20];
        char *start(void) { return zeros + pthread_create(); }"#
        .to_owned();
    source.extend((0..100).map(|n| format!("long f{n}(long x) {{ return x * {n}; }}\n")));
    fs::write(folder.join("sample.c"), source).unwrap();
    let header = Path::new(env!("CARGO_MANIFEST_DIR")).join("../include/objsys.h");
    fs::copy(header, folder.join("objsys.h")).unwrap();
    // There are no headers for macOS here, and the sample calls nothing that these declare.
    for header in ["stdlib.h", "string.h"] {
        fs::write(folder.join(header), "").unwrap();
    }
    let clang = "clang -ffreestanding -I. -w -Wno-implicit-function-declaration -c sample.c";
    let tools = Command::new("llvm-config").arg("--bindir").output().unwrap().stdout;
    let tools = str::from_utf8(&tools).unwrap().trim();
    for cpu in ["arm64", "x86_64"] {
        run(folder, &format!("{clang} -target {cpu}-apple-macos11"));
        let flags = "-dylib -dead_strip -platform_version macos 11 11 -undefined dynamic_lookup";
        run(
            folder,
            &format!(
                "{tools}/ld64.lld -arch {cpu} {flags} -rpath @loader_path/../lib sample.o -o {cpu}"
            ),
        );
    }
    run(folder, &format!("{tools}/llvm-lipo -create arm64 x86_64 -output universal"));
    ["arm64", "x86_64", "universal"].map(|name| fs::read(folder.join(name)).unwrap())
}

/// Everything that the loader does with a file's bytes.
fn check(bytes: &[u8]) -> Result<Box<dyn LibraryFile<'_> + '_>, ErrorKind> {
    let file = format::parse(bytes)?;
    file.check_structure()?;
    file.hazards();
    file.check_filled().map(|()| file)
}

fn is_damaged(bytes: &[u8]) -> bool {
    matches!(check(bytes), Err(ErrorKind::Damaged(_)))
}

#[test]
#[ignore = "needs clang, lld and llvm"]
fn thin_and_universal_files_are_read() {
    for (bytes, architecture) in samples().iter().zip(["aarch64", "x86_64", ARCH]) {
        let file = check(bytes).unwrap();
        assert_eq!(file.architecture(), architecture);
        assert!(
            file.section("__TEXT,__objsys").unwrap().starts_with(br#"{"abi":1,"name":"sample""#)
        );
        assert_eq!(file.section("__DATA,__objsys"), None);
        assert_eq!(file.hazards(), [Hazard::UntrackedThreads("pthread_create".into())]);
        let linkage = file.linkage();
        assert!(linkage.exports.contains(&"start") && !linkage.exports.contains(&"zeros"));
        assert_eq!(linkage.relative_paths, ["/../lib"]);
        assert!((1 << 20..2 << 20).contains(&linkage.span));
    }
}

#[test]
#[ignore = "needs clang, lld and llvm"]
#[cfg(not(target_vendor = "apple"))]
#[expect(unsafe_code, reason = "it asks for a load")]
fn another_system_can_inspect_one_but_not_load_it() {
    use crate::{LoadOptions, Snapshot};

    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, &samples()[0]).unwrap();
    // SAFETY: it is refused, so none of its code runs.
    let loaded = unsafe { Snapshot::inspect(&file).unwrap().load(&LoadOptions::new()) };
    for error in [Snapshot::take(&file, None).unwrap_err(), loaded.unwrap_err()] {
        assert!(error.to_string().ends_with("another architecture: aarch64 on macOS"), "{error}");
    }
}

#[test]
#[ignore = "needs clang, lld and llvm"]
fn every_truncation_is_refused() {
    for bytes in samples() {
        (1..bytes.len()).for_each(|length| assert!(is_damaged(&bytes[..length]), "{length}"));
    }
}

#[test]
#[ignore = "needs clang, lld and llvm"]
fn a_blank_tail_or_sector_of_code_is_refused() {
    for whole in &samples()[..2] {
        let code = check(whole).unwrap().section("__TEXT,__text").unwrap();
        let sector = (code.as_ptr().addr() - whole.as_ptr().addr()).next_multiple_of(512);
        let tails = (0..whole.len() - 64).step_by(61).map(|start| start..whole.len());
        for hole in tails.chain(std::iter::once(sector..sector + 512)) {
            let mut bytes = whole.clone();
            bytes[hole.clone()].fill(0);
            assert!(is_damaged(&bytes), "{hole:?} of {}", whole.len());
        }
    }
}

#[test]
#[ignore = "needs clang, lld and llvm"]
fn the_signature_shows_a_changed_byte() {
    let [mut bytes, ..] = samples();
    let manifest = check(&bytes).unwrap().section("__TEXT,__objsys").unwrap().as_ptr().addr();
    let at = manifest - bytes.as_ptr().addr();
    bytes[at] ^= 1;
    // This is the only check that also runs when the caller gives the file's digest.
    let checked = format::parse(&bytes).unwrap().check_structure();
    assert!(matches!(checked, Err(ErrorKind::Damaged(cause)) if cause.contains("signature")));
}

#[test]
#[ignore = "needs clang, lld and llvm"]
fn no_damage_makes_the_checks_panic_or_hang() {
    let mut random = fastrand::Rng::with_seed(1);
    for whole in samples() {
        let mut refused = 0;
        for _ in 0..2000 {
            let mut bytes = whole.clone();
            // The headers and the signature are at the two ends.
            let offset = random.usize(..1200);
            let at = if random.bool() { offset } else { bytes.len() - 8 - offset };
            bytes[at..][..random.usize(1..=8)].fill(random.choice([0, 1, 0x7f, 0xff]).unwrap());
            refused += usize::from(check(&bytes).is_err());
        }
        assert!(refused > 20);
    }
}

#[test]
fn a_java_class_is_no_library() {
    assert!(matches!(check(b"\xca\xfe\xba\xbe\0\0\0\x41"), Err(ErrorKind::NotALibrary(_))));
}
