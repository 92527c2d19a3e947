//! DLLs as they really arrive: unfinished, damaged, replaced, or without what they need.

use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::{fs, io};

use objsys_loader::{ErrorKind, LoadOptions, Snapshot};
use objsys_tests::isolated;
use windows_sys::Win32::System::Threading::WaitForSingleObject;

use crate::plugins::careless;
use crate::support::*;

const ADDS: &str = "EXPORT void add(Word word) { static int calls; *word = STEP * ++calls; }";

fn refusal(path: &Path) -> ErrorKind {
    load_with(path, &LoadOptions::new()).unwrap_err().into_kind()
}

#[test]
fn a_file_can_be_replaced_while_it_is_loaded_and_each_load_has_its_own_statics() {
    isolated(|| {
        let (folder, word) = (Folder::new(), Word::new());
        let path = folder.build("größe.dll", ADDS, &["-DSTEP=1"]);
        let (first, second) = (load(&path), load(&path));
        fs::copy(folder.build("next.dll", ADDS, &["-DSTEP=10"]), &path).unwrap();
        let third = load(&path);
        fs::remove_file(&path).unwrap();
        let results = [&first, &first, &second, &third].map(|library| {
            call(library, "add", word)();
            word.get()
        });
        assert_eq!(results, [1, 2, 1, 10]);
        drop((first, second));
        third.close();
        objsys_tests::eventually("all are unmapped", || mapped_copies() == 0);
    });
}

#[test]
fn a_named_copy_has_the_originals_name_and_goes_with_its_library() {
    isolated(|| {
        let folder = Folder::new();
        let (path, copies) =
            (folder.build("subject.dll", ADDS, &["-DSTEP=1"]), folder.path("copies"));
        let libraries =
            [(); 2].map(|()| load_with(&path, &LoadOptions::new().copy_into(&copies)).unwrap());
        assert_eq!(modules().iter().filter(|it| it.ends_with(r"\subject.dll")).count(), 2);
        libraries.into_iter().for_each(|library| await_unmapped(&library.close()));
        assert_eq!(fs::read_dir(&copies).unwrap().count(), 0);
    });
}

#[test]
fn a_file_that_is_cut_short_or_has_a_blank_tail_is_refused() {
    let folder = Folder::new();
    for flags in [&["-DSTEP=1"][..], &["-DSTEP=1", "-s"]] {
        let (whole, path) =
            (fs::read(folder.build("whole.dll", ADDS, flags)).unwrap(), folder.path("part.dll"));
        for length in (1..whole.len()).step_by(whole.len() / 150 + 1).chain([whole.len() - 1]) {
            let mut blank = whole.clone();
            blank[length..].fill(0);
            // A disk loses whole sectors.
            let sector = length / 512 * 512;
            blank[sector..].fill(0);
            for bytes in [&whole[..length], &blank].into_iter().filter(|it| **it != whole) {
                fs::write(&path, bytes).unwrap();
                let kind = Snapshot::take(&path, None).map_err(|it| it.into_kind());
                assert!(
                    matches!(kind, Err(ErrorKind::Damaged(_))),
                    "{length} of {}: {kind:?}",
                    bytes.len()
                );
            }
        }
    }
}

#[test]
fn a_blank_sector_of_code_is_refused_unless_the_digest_is_given() {
    let (folder, mut bytes) = (Folder::new(), fs::read(careless()).unwrap());
    let path = folder.path("holed.dll");
    bytes[0x8000..0x8200].fill(0);
    fs::write(&path, &bytes).unwrap();
    assert!(
        Snapshot::take(&path, None).unwrap_err().to_string().contains(".text has a blank part")
    );
    let ErrorKind::WrongDigest { found, .. } =
        Snapshot::take(&path, Some(&[0; 32])).unwrap_err().into_kind()
    else {
        panic!("the digest was not checked");
    };
    Snapshot::take(&path, Some(&found)).unwrap();
}

#[test]
fn no_damage_makes_the_reader_panic() {
    let folder = Folder::new();
    let whole = fs::read(folder.build("whole.dll", ADDS, &["-DSTEP=1", "-s"])).unwrap();
    let (path, mut random) = (folder.path("damaged.dll"), fastrand::Rng::with_seed(16));
    let refused = (0..2000).filter(|round| {
        let mut bytes = whole.clone();
        // The headers are at the start, and the tables are near the end.
        let range = if round % 2 == 0 { 0..1024 } else { bytes.len() - 4096..bytes.len() };
        for _ in 0..random.u8(1..8) {
            let at = random.usize(range.clone()) & !3;
            let word = random.choice([0, 1, u32::MAX, i32::MAX as u32, 0x1000]).unwrap();
            bytes[at..at + 4].copy_from_slice(&word.to_le_bytes());
        }
        fs::write(&path, bytes).unwrap();
        Snapshot::take(&path, None).map(|it| (it.hazards(), it.section(".text").is_some())).is_err()
    });
    assert!(refused.count() > 200);
}

#[test]
fn a_program_and_a_folder_are_refused() {
    assert!(matches!(refusal(&std::env::current_exe().unwrap()), ErrorKind::NotALibrary(_)));
    assert!(matches!(refusal(&std::env::temp_dir()), ErrorKind::NotAFile));
}

#[test]
fn a_refusal_names_the_dependency_that_is_missing_cut_short_or_different() {
    isolated(|| {
        let [old, new] = ["help", "help_more"].map(|function| {
            let folder = Folder::new();
            folder.build("helper.dll", &format!("EXPORT void {function}(void) {{}}"), &[]);
            folder.build(
                "subject.dll",
                &format!("EXPORT void run(void) {{ {function}(); }}"),
                &["helper.dll"],
            );
            folder
        });
        let (subject, helper) = (new.path("subject.dll"), new.path("helper.dll"));
        let assert_refused = |expected: &str| match refusal(&subject) {
            ErrorKind::Link(message) => assert!(message.contains(expected), "{message}"),
            kind => panic!("{kind}"),
        };
        let whole = fs::read(&helper).unwrap();
        fs::remove_file(&helper).unwrap();
        assert_refused("helper.dll: ");
        fs::write(&helper, &whole[..2000]).unwrap();
        assert_refused("helper.dll: it is unfinished");

        let _old = load(&old.path("subject.dll"));
        fs::write(&helper, &whole).unwrap();
        assert_refused("helper.dll: another build");
        fs::remove_file(&helper).unwrap();
        assert_refused("helper.dll has no symbol `help_more`");
    });
}

#[test]
fn a_different_build_of_a_dependencys_dependency_is_refused() {
    isolated(|| {
        let [old, new] = [1, 2].map(|version| {
            let folder = Folder::new();
            folder.build("inner.dll", &format!("EXPORT int inner() {{ return {version}; }}"), &[]);
            folder.build("outer.dll", "EXPORT int outer() { return inner(); }", &["inner.dll"]);
            folder.build("subject.dll", "EXPORT int run() { return outer(); }", &["outer.dll"]);
            folder
        });
        fs::copy(old.path("outer.dll"), new.path("outer.dll")).unwrap();
        let _twice = [(); 2].map(|()| load(&old.path("subject.dll")));
        let message = refusal(&new.path("subject.dll")).to_string();
        assert!(message.contains("outer.dll: inner.dll: another build"), "{message}");
    });
}

#[test]
fn a_library_that_fails_to_start_leaves_nothing_behind() {
    isolated(|| {
        let source =
            "BOOL WINAPI DllMain(HINSTANCE _, DWORD event, void *r) { TlsAlloc(); return FALSE; }";
        let folder = Folder::new();
        let path = folder.build("subject.dll", source, &[]);
        let [first, second] = [(); 2].map(|()| {
            assert!(matches!(refusal(&path), ErrorKind::Link(_)));
            (free_indexes(), mapped_copies(), temporary_copies())
        });
        assert_eq!((first, second.1), (second, 0));
    });
}

#[test]
fn a_thread_of_a_library_that_fails_to_start_never_runs() {
    isolated(|| {
        let source = "
            static HANDLE thread;
            static DWORD WINAPI run(void *_) { ExitProcess(7); }
            BOOL WINAPI DllMain(HINSTANCE _, DWORD event, void *reserved) {
                if (event != DLL_PROCESS_ATTACH) return TRUE;
                thread = CreateThread(0, 0, run, 0, 0, 0);
                SetStdHandle(STD_INPUT_HANDLE, thread);
                return FALSE;
            }";
        for flags in [&[][..], NO_CALLBACKS] {
            let folder = Folder::new();
            let path = folder.build("subject.dll", source, flags);
            assert!(matches!(refusal(&path), ErrorKind::Link(_)));
            // The library is gone, so it has left the thread's handle in place of standard input.
            // SAFETY: the handle is open.
            let waited = unsafe { WaitForSingleObject(io::stdin().as_raw_handle(), 60_000) };
            assert_eq!(waited, 0);
        }
    });
}
