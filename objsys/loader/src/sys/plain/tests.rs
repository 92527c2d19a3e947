//! The plain back end, with small C libraries.

use std::ffi::c_long;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;
use std::{env, fs, thread};

use super::REASON;
use crate::{ErrorKind, Hold, HoldKind, Holder, Library, LoadOptions, Snapshot, State};

const PATIENCE: Duration = Duration::from_secs(60);
const IS_APPLE: bool = cfg!(target_vendor = "apple");
const COUNTER: &str = "static long count; long next(void) { return count += STEP; }";

fn build(folder: &Path, name: &str, source: &str, flags: &[&str]) -> PathBuf {
    fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
    fs::write(folder.join("source.c"), source).unwrap();
    let mut cc = Command::new(env::var_os("TARGET_CC").unwrap_or("cc".into()));
    cc.args(["-shared", "-fPIC", "-pthread", "-o", name, "source.c"]).args(flags);
    assert!(cc.current_dir(folder).status().unwrap().success());
    folder.join(name)
}

fn load(path: &Path, options: LoadOptions) -> Result<Library, crate::Error> {
    // SAFETY: the tests load only their own libraries.
    unsafe { Snapshot::take(path, None)?.load(&options) }
}

fn next(library: &Library) -> extern "C" fn() -> c_long {
    // SAFETY: every `next` has this type, and its code stays mapped.
    *unsafe { library.get("next") }.unwrap()
}

/// Returns the names of its hooks, as they are called.
fn watch_hooks(library: &Library) -> mpsc::Receiver<&'static str> {
    let (stop, called) = mpsc::channel();
    let cleanup = stop.clone();
    library.set_hooks(move || stop.send("stop").unwrap(), move || cleanup.send("cleanup").unwrap());
    called
}

fn kept(reason: &str) -> State {
    State::Retired(vec![Holder::Permanent(reason.into())])
}

#[test]
fn each_load_has_its_own_statics_and_the_file_as_it_then_was() {
    let folder = tempfile::tempdir().unwrap();
    let path = build(folder.path(), "counter", COUNTER, &["-DSTEP=1"]);
    let [first, second] = [(); 2].map(|()| next(&load(&path, LoadOptions::new()).unwrap()));
    let tens = fs::read(build(folder.path(), "tens", COUNTER, &["-DSTEP=10"])).unwrap();
    fs::write(&path, tens).unwrap();
    let third = next(&load(&path, LoadOptions::new()).unwrap());
    assert_eq!([first(), first(), second(), third()], [1, 2, 1, 10]);
}

#[test]
fn the_hooks_wait_for_holds_and_the_code_stays_mapped_with_the_reason() {
    let folder = tempfile::tempdir().unwrap();
    let path = build(folder.path(), "counter", COUNTER, &["-DSTEP=1"]);
    let library = load(&path, LoadOptions::new()).unwrap();
    let (function, called) = (next(&library), watch_hooks(&library));
    assert!(Hold::at(kept as _, HoldKind::Explicit).is_none());
    let hold = Hold::at(function as _, HoldKind::Explicit).unwrap();

    let status = library.close();
    assert_eq!(called.recv_timeout(PATIENCE), Ok("stop"));
    assert_eq!(status.wait(Duration::from_millis(20)), State::Retired(vec![Holder::Holds(1)]));
    assert!(called.try_recv().is_err());
    thread::spawn(|| hold.release_at_thread_exit()).join().unwrap();
    assert_eq!(status.wait(PATIENCE), kept(REASON));
    assert_eq!((called.try_recv(), function()), (Ok("cleanup"), 1));
}

#[test]
fn a_library_that_can_start_threads_is_cleaned_up_only_if_it_joins_them() {
    let source = "#include <pthread.h>\nvoid *starter = pthread_create;";
    let folder = tempfile::tempdir().unwrap();
    let path = build(folder.path(), "threads", source, &[]);
    for (joins, reason, hooks) in [
        (false, "it uses pthread_create, whose threads cannot be tracked", &["stop"][..]),
        (true, REASON, &["stop", "cleanup"]),
    ] {
        let library = load(&path, LoadOptions::new().joins_own_threads(joins)).unwrap();
        let called = watch_hooks(&library);
        assert_eq!(library.close().wait(PATIENCE), kept(reason));
        assert_eq!(called.try_iter().collect::<Vec<_>>(), hooks);
    }
    let with_no_hooks = load(&path, LoadOptions::new()).unwrap();
    assert_eq!(with_no_hooks.close().wait(PATIENCE), kept(REASON));
}

#[test]
fn a_dependency_is_found_from_the_originals_folder() {
    let source = "long helper(void); long next(void) { return helper(); }";
    for (index, place) in [".", "lib", "../../lib"].into_iter().enumerate() {
        let folder = tempfile::tempdir().unwrap();
        let (origin, helper) = (folder.path().join("a/b"), format!("libhelper{index}"));
        let (own, helper, naming) = match IS_APPLE {
            true => ("@loader_path", helper + ".dylib", "-install_name,@rpath/"),
            false => ("$ORIGIN", helper + ".so", "-soname,"),
        };
        fs::create_dir_all(&origin).unwrap();
        let flag = format!("-Wl,{naming}{helper}");
        let answer = "long helper(void) { return 42; }";
        let helper = build(&origin, &format!("{place}/{helper}"), answer, &[&flag]);
        let flags = [helper.to_str().unwrap(), &format!("-Wl,-rpath,{own}/{place}")];
        let path = build(&origin, "plugin", source, &flags);

        let aside = folder.path().join("aside");
        fs::rename(&helper, &aside).unwrap();
        let error = load(&path, LoadOptions::new()).unwrap_err();
        let names_it = |cause: &str| cause.contains("libhelper") && !cause.contains("copy-of-");
        assert!(matches!(error.kind(), ErrorKind::Link(cause) if names_it(cause)), "{error}");
        fs::rename(&aside, &helper).unwrap();
        assert_eq!(next(&load(&path, LoadOptions::new()).unwrap())(), 42);
        assert!(helper.exists(), "removing the copy's folder follows no link");
    }
}

#[test]
fn only_a_named_copy_outlasts_its_load() {
    let source = "#define _GNU_SOURCE\n#include <dlfcn.h>\n\
        const char *name(void) { Dl_info it; dladdr(name, &it); return it.dli_fname; }";
    let folder = tempfile::tempdir().unwrap();
    let path = build(folder.path(), "named", source, &[]);
    let file_of = |options| {
        let library = load(&path, options).unwrap();
        // SAFETY: `name` has this type, and returns a C string.
        let name = unsafe {
            let name = library.get::<extern "C" fn() -> *const libc::c_char>("name").unwrap();
            std::ffi::CStr::from_ptr(name())
        };
        PathBuf::from(name.to_str().unwrap())
    };
    assert!(!file_of(LoadOptions::new()).parent().unwrap().exists());
    let named = file_of(LoadOptions::new().copy_into(folder.path().join("copies")));
    assert_eq!(fs::read(named).unwrap(), fs::read(&path).unwrap());
}

#[test]
fn running_out_of_keys_is_an_error_while_some_are_left() {
    const NAME: &str = "sys::plain::tests::running_out_of_keys_is_an_error_while_some_are_left";
    // It uses up the keys, so it needs a process of its own.
    if env::var_os(NAME).is_none() {
        let mut child = Command::new(env::current_exe().unwrap());
        let output = child.args([NAME, "--exact"]).env(NAME, "1").output().unwrap();
        let printed = String::from_utf8_lossy(&output.stdout);
        return assert!(printed.contains("1 passed"), "{printed}");
    }
    let source = "#include <pthread.h>\n\
        long next(void) { pthread_key_t key; return pthread_key_create(&key, 0); }";
    let folder = tempfile::tempdir().unwrap();
    let path = build(folder.path(), "keys", source, &[]);
    let reserved = [(); 32].map(|()| {
        let mut key = 0;
        // SAFETY: `key` is valid for writes.
        assert_eq!(unsafe { libc::pthread_key_create(&mut key, None) }, 0);
        key
    });
    let error = loop {
        match load(&path, LoadOptions::new()) {
            Ok(library) => assert!((0..8).all(|_| next(&library)() == 0)),
            Err(error) => break error.to_string(),
        }
    };
    assert!(error.contains("running out of pthread keys"), "{error}");

    // The keys are not counted again, so these go unnoticed.
    for key in reserved {
        // SAFETY: the key is live, and is not used.
        unsafe { libc::pthread_key_delete(key) };
    }
    assert!(load(&path, LoadOptions::new()).is_err());
}
