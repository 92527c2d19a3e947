//! Loading from a named copy, for profilers and core dumps.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use objsys::{AdoptedLibrary, OpenErrorKind, OpenOptions};
use objsys_tests::{PATIENCE, isolated};

use crate::adoption::{adopt, adopt_with, class, consult, plain};
use crate::support::*;

/// The files in the folders in `folder`.
fn copies(folder: &Path) -> Vec<PathBuf> {
    let list = |folder: PathBuf| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    list(folder.to_owned()).flat_map(list).collect()
}

#[test]
fn a_named_copy_lasts_as_long_as_its_library_unless_it_is_kept() {
    isolated(|| {
        let (builds, folder) = (Folder::new(), Folder::new());
        let folder = folder.path("made/on/demand");
        let build = |version| {
            builds.build("named.so", "long answer(long n) { return VERSION; }", &[version])
        };
        let options = OpenOptions::new().copy_into(&folder);

        let library = adopt_with(&build("-DVERSION=1"), options.clone());
        let [copy] = &copies(&folder)[..] else { panic!("not one copy") };
        assert!(
            copy.ends_with("named.so")
                && mappings().iter().any(|it| it.ends_with(copy.to_str().unwrap()))
        );
        let (registry, oracle) = consult(library);
        registry
            .swap(NAME, class(adopt_with(&build("-DVERSION=2"), options.keep_copy(true))))
            .unwrap();
        assert_eq!(oracle.answer(0).unwrap(), 2);
        registry.unload(NAME).unwrap().wait(PATIENCE).unwrap();
        assert!(!copy.exists());
        assert_eq!(copies(&folder).len(), 1);
    });
}

#[test]
fn a_failed_load_leaves_no_copy_and_a_bad_folder_is_named() {
    isolated(|| {
        let folder = Folder::new();
        // SAFETY: they are fixtures.
        let open = |flag, folder: &Path| unsafe {
            AdoptedLibrary::open_with(
                plain(&[flag]),
                &OpenOptions::new().copy_into(folder).keep_copy(true),
            )
        };
        assert!(matches!(
            open("-DNEEDS_SYMBOL", &folder.path("")).unwrap_err().kind(),
            OpenErrorKind::Link(_)
        ));
        assert_eq!(fs::read_dir(folder.path("")).unwrap().count(), 0);

        fs::write(folder.path("file"), "").unwrap();
        let error = open("-DVERSION=1", &folder.path("file/below")).unwrap_err();
        assert!(
            matches!(error.kind(), OpenErrorKind::Snapshot(_))
                && error.to_string().contains("file/below")
        );
    });
}

#[test]
fn a_forked_child_does_not_remove_its_parents_copy() {
    isolated(|| {
        let folder = Folder::new();
        let mut library = Some(adopt_with(
            &plain(&["-DVERSION=1"]),
            OpenOptions::new().copy_into(folder.path("")),
        ));
        in_child(|| {
            let (registry, _) = consult(library.take().unwrap());
            registry.unload(NAME).unwrap().wait(PATIENCE).unwrap();
        });
        assert_eq!(copies(&folder.path("")).len(), 1);
    });
}

/// A stripped library with a debug link. Its `answer` spends its time in a static function.
fn with_debug_link(folder: &Folder) -> PathBuf {
    let source = "
        __attribute__((noinline)) static void hidden_hot_spot(long n) {
            for (volatile long i = 0; i < 300000000; i++) if (n) __builtin_trap();
        }
        long answer(long n) { hidden_hot_spot(n); return 0; }";
    let path = folder.build("shipped.so", source, &["-g", "-Wl,-rpath,$ORIGIN"]);
    for edit in [
        &["--only-keep-debug", "shipped.so", "shipped.debug"][..],
        &["--strip-all", "--add-gnu-debuglink=shipped.debug", "shipped.so"],
    ] {
        succeeds(Command::new("objcopy").args(edit).current_dir(folder.path("")));
    }
    path
}

fn printed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    (String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr)).into_owned()
}

#[test]
#[ignore = "needs gdb"]
fn gdb_names_the_functions_in_a_core_dump() {
    if let Some(path) = as_host() {
        let (_registry, oracle) = consult(adopt(&path));
        oracle.answer(1).unwrap();
        return;
    }
    let (build, folder) = (Folder::new(), Folder::new());
    let core = folder.path("core");
    let dump = format!("generate-core-file {}", core.display());
    let gdb = ["gdb", "-batch", "-nx", "-ex", "run", "-ex", &dump, "--args"];
    let run = printed(
        host_process(&gdb, &with_debug_link(&build)).env("OBJSYS_COPIES", folder.path("copies")),
    );
    drop(build);
    let mut gdb = Command::new("gdb");
    let trace = printed(
        gdb.args(["-batch", "-nx", "-ex", "backtrace 1"])
            .arg(std::env::current_exe().unwrap())
            .arg(core),
    );
    assert!(trace.contains("hidden_hot_spot") && trace.contains("source.c:"), "{run}\n{trace}");
}

#[test]
#[ignore = "needs perf"]
fn perf_names_the_functions_of_a_version_that_is_gone() {
    if let Some(path) = as_host() {
        let (registry, oracle) = consult(adopt(&path));
        oracle.answer(0).unwrap();
        return registry.unload(NAME).unwrap().wait(PATIENCE).unwrap();
    }
    let (build, folder) = (Folder::new(), Folder::new());
    let data = folder.path("perf.data");
    let data = data.to_str().unwrap();
    let perf = ["perf", "record", "--no-buildid-cache", "-e", "cpu-clock:u", "-o", data];
    let run = printed(
        host_process(&perf, &with_debug_link(&build)).env("OBJSYS_COPIES", folder.path("copies")),
    );
    if run.contains("perf_event_paranoid") {
        return println!("not tested, since this user may not profile");
    }
    drop(build);
    let profile = printed(Command::new("perf").args(["report", "--stdio", "-i", data]));
    assert!(profile.contains("hidden_hot_spot"), "{run}\n{profile}");
}
