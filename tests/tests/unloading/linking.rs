//! Libraries that link to, bundle or open other libraries.

use std::process::Command;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;
use std::{env, fs, thread};

use objsys::{AdoptedLibrary, Error, Holder, OpenErrorKind, OpenOptions};
use objsys_tests::{PATIENCE, eventually, isolated};

use crate::adoption::{adopt, adopt_with, class, consult};
use crate::support::*;

const BESIDE: &str = "-Wl,-rpath,$ORIGIN";
const HELPER: &str = "long helper(void) { return VERSION; }";
const USES_HELPER: &str = "long helper(void); long answer(long n) { return helper(); }";

fn refusal(path: &std::path::Path) -> String {
    // SAFETY: it is the test's own library.
    let error = unsafe { AdoptedLibrary::open(path) }.unwrap_err();
    assert!(matches!(error.kind(), OpenErrorKind::Link(_)), "{error}");
    error.to_string()
}

#[test]
fn a_plugin_with_a_shared_std_stays_mapped() {
    isolated(|| {
        let mut rustc = Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()));
        rustc.args(["--print", "target-libdir", "--target", plugin_builder::TARGET]);
        let folder = rustc.output().unwrap();
        let search =
            format!("-Clink-arg=-Wl,-rpath,{}", str::from_utf8(&folder.stdout).unwrap().trim());
        let (registry, subject) = serve(careless_with(&["-Cprefer-dynamic", &search]));
        let pool = Pool::new(2);
        pool.each(move || subject.use_thread_local(signals()).unwrap());
        assert!(reason_to_stay(&registry).contains("prefer-dynamic"));
        pool.join();
    });
}

/// A library that runs one job on a thread, in the way that `flags` choose, and a library whose
/// `answer` gives it a job. The job spins until the word at the argument's address is set.
fn with_runner(flags: &[&str]) -> (Folder, std::path::PathBuf) {
    let runner = "
        static void (*_Atomic queued)(long);
        static _Atomic long argument;
        static void *work(void *unused) {
            void (*job)(long);
            while (!(job = __atomic_exchange_n(&queued, 0, __ATOMIC_SEQ_CST))) usleep(100);
            job(argument);
            return 0;
        }
        static void start(void) { pthread_t id; pthread_create(&id, 0, work, 0); pthread_detach(id); }
        #ifdef EARLY
        __attribute__((constructor)) static void start_early(void) { start(); }
        #endif
        void run(void (*job)(long), long with) {
            argument = with;
            queued = job;
        #ifndef EARLY
            start();
        #endif
            while (queued) usleep(100);
        }";
    let user = "
        void run(void (*)(long), long);
        static void job(long flag) { while (!*(_Atomic long *)flag) usleep(100); }
        long answer(long flag) { if (flag) run(job, flag); return 0; }";
    let folder = Folder::new();
    folder.build("librunner.so", runner, flags);
    let path = folder.build("user.so", user, &["-L.", "-lrunner", BESIDE]);
    (folder, path)
}

#[test]
fn a_siblings_thread_keeps_the_code_mapped_until_it_ends() {
    isolated(|| {
        for flags in [&[][..], &["-Wl,-z,now,-z,relro", "-fno-plt"]] {
            in_child(|| {
                let ((_folder, path), flag) = (with_runner(flags), Flag::new());
                let (registry, oracle) = consult(adopt(&path));
                oracle.answer(flag.address()).unwrap();
                let retirement = registry.unload(NAME).unwrap();
                let is_expected = |holders: &[Holder]| {
                    matches!(holders, [Holder::LinkedThreads { library, threads: 1, .. }]
                        if library == "librunner.so")
                };
                eventually("it waits for the thread", || {
                    let waited = retirement.wait(Duration::ZERO);
                    assert!(waited.is_err(), "it was unmapped");
                    matches!(waited, Err(Error::StillHeld { holders, .. }) if is_expected(&holders))
                });
                flag.set();
                retirement.wait(PATIENCE).unwrap();
                assert_eq!(mapped_libraries(), 0);
            });
        }
    });
}

#[test]
fn a_sibling_that_starts_no_thread_is_no_obstacle() {
    isolated(|| {
        let (_folder, path) = with_runner(&[]);
        unload_wholly(&consult(adopt(&path)).0);
    });
}

#[test]
fn a_thread_from_a_siblings_constructor_keeps_the_code_mapped_unless_vouched_for() {
    isolated(|| {
        let ((_folder, path), flag) = (with_runner(&["-DEARLY"]), Flag::new());
        unload_wholly(&consult(adopt_with(&path, OpenOptions::new().joins_own_threads(true))).0);
        let (registry, oracle) = consult(adopt(&path));
        oracle.answer(flag.address()).unwrap();
        assert!(reason_to_stay(&registry).contains("librunner.so, whose threads"));
        flag.set();
    });
}

#[test]
fn a_thread_that_the_host_starts_during_the_load_is_no_obstacle() {
    let sibling = "
        static void *work(void *unused) { return 0; }
        void start(void) { pthread_t id; pthread_create(&id, 0, work, 0); }
        __attribute__((constructor)) static void linger(void) {
            *(_Atomic long *)LOADING = 1;
            while (!*(_Atomic long *)STARTED) usleep(100);
        }";
    static LOADING: AtomicI64 = AtomicI64::new(0);
    isolated(|| {
        let (folder, started) = (Folder::new(), Flag::new());
        let flags =
            [format!("-DLOADING={:p}", &LOADING), format!("-DSTARTED={}", started.address())];
        folder.build("libsibling.so", sibling, &[&flags[0], &flags[1]]);
        let user = "void start(void); long answer(long n) { start(); return 0; }";
        let path = folder.build("user.so", user, &["-L.", "-lsibling", BESIDE]);

        let loading = thread::spawn(move || adopt(&path));
        eventually("the sibling is loading", || LOADING.load(SeqCst) == 1);
        let unrelated = Pool::new(1);
        started.set();
        let (registry, _) = consult(loading.join().unwrap());
        unrelated.each(|| {});
        unload_wholly(&registry);
        unrelated.join();
    });
}

#[test]
fn a_sibling_that_is_opened_at_run_time_counts_too() {
    isolated(|| {
        let (folder, _) = with_runner(&[]);
        let source =
            r#"long answer(long n) { return !!dlopen("$ORIGIN/librunner.so", RTLD_NOW); }"#;
        let (registry, oracle) = consult(adopt(&folder.build("opener.so", source, &[])));
        assert_eq!(oracle.answer(0).unwrap(), 1);
        assert!(reason_to_stay(&registry).contains("librunner.so, whose threads"));
    });
}

#[test]
fn a_library_of_the_hosts_counts_even_if_it_is_not_linked() {
    isolated(|| {
        let (folder, _) = with_runner(&[]);
        let runner = std::ffi::CString::new(folder.path("librunner.so").to_str().unwrap()).unwrap();
        // SAFETY: it is the test's own library.
        let opened = unsafe { libc::dlopen(runner.as_ptr(), libc::RTLD_NOW | libc::RTLD_GLOBAL) };
        assert!(!opened.is_null());
        let source = "void run(long, long); long answer(long n) { run(n, n); return 0; }";
        let (registry, _) = consult(adopt(&folder.build("loose.so", source, &[])));
        assert!(reason_to_stay(&registry).contains("librunner.so, whose threads"));
    });
}

#[test]
fn a_callback_that_a_sibling_keeps_is_found() {
    let keeper = "
        int __cxa_thread_atexit_impl(void (*)(void *), void *, void *), __cxa_atexit(void (*)(void *), void *, void *);
        extern void *__dso_handle;
        void (*kept)(void *);
        void keep(long how, void (*function)(void *)) {
            pthread_key_t key;
            if (how == 0) kept = function;
            if (how == 1) __cxa_thread_atexit_impl(function, 0, &__dso_handle);
            if (how == 2) __cxa_atexit(function, 0, &__dso_handle);
            if (how == 3) { pthread_key_create(&key, function); pthread_setspecific(key, &kept); }
            if (how == 4) signal(SIGUSR1, (void (*)(int))function);
        }";
    let user = "
        void keep(long, void (*)(void *));
        static void callback(void *unused) {}
        long answer(long how) { if (how < 0) keep(0, 0); else keep(how, callback); return 0; }";
    isolated(|| {
        let (folder, pool) = (Folder::new(), Pool::new(2));
        folder.build("libkeeper.so", keeper, &[]);
        let path = folder.build("user.so", user, &["-L.", "-lkeeper", BESIDE]);

        let (registry, oracle) = consult(adopt(&path));
        oracle.answer(0).and(oracle.answer(-1)).unwrap();
        unload_wholly(&registry);

        let reasons =
            ["libkeeper.so still has", "destructor", "destructor", "destructor", "signal"];
        for (how, reason) in (0..).zip(reasons) {
            let (registry, oracle) = consult(adopt(&path));
            pool.each(move || _ = oracle.answer(how).unwrap());
            assert!(reason_to_stay(&registry).contains(reason), "{how}");
        }
        pool.join();
    });
}

#[test]
fn a_static_destructor_can_withdraw_what_a_constructor_registered() {
    static DESTRUCTIONS: AtomicI64 = AtomicI64::new(0);
    let keeper = "void (*kept)(void); void keep(void (*function)(void)) { kept = function; }";
    let user = "
        void keep(void (*)(void));
        static void callback(void) {}
        static void count(void) { ++*(_Atomic long *)DESTRUCTIONS; }
        static void withdraw(void) { count(); keep(0); }
        __attribute__((constructor)) static void construct(void) { BEGIN; }
        __attribute__((destructor)) static void destroy(void) { END; }
        long answer(long n) { if (n) keep(callback); return 0; }";
    isolated(|| {
        let folder = Folder::new();
        folder.build("libkeeper.so", keeper, &[]);
        let serve = |begin: &str, end: &str| {
            let counter = format!("-DDESTRUCTIONS={:p}", &DESTRUCTIONS);
            let (begin, end) = (format!("-DBEGIN={begin}"), format!("-DEND={end}"));
            let flags = [&*counter, &begin, &end, "-L.", "-lkeeper", BESIDE];
            consult(adopt(&folder.build("user.so", user, &flags)))
        };
        // The second is how C++ destroys a static.
        for (begin, end) in
            [("keep(callback)", "withdraw()"), ("keep(callback); atexit(withdraw)", "")]
        {
            unload_wholly(&serve(begin, end).0);
            assert_eq!(DESTRUCTIONS.swap(0, SeqCst), 1);
        }

        assert!(
            reason_to_stay(&serve("keep(callback)", "count()").0).contains("libkeeper.so still")
        );
        assert_eq!(DESTRUCTIONS.swap(0, SeqCst), 1);

        // A callback from any other time may still be called, so the statics stay as they are.
        let (registry, oracle) = serve("", "count()");
        oracle.answer(1).unwrap();
        assert!(reason_to_stay(&registry).contains("libkeeper.so still"));
        assert_eq!(DESTRUCTIONS.load(SeqCst), 0);
    });
}

#[test]
fn a_library_that_a_sibling_is_bound_to_keeps_its_statics() {
    isolated(|| {
        let (folder, destroyed) = (Folder::new(), Box::leak(Box::new(AtomicI64::new(0))));
        folder.build(
            "libcaller.so",
            "long answer(long); long call(void) { return answer(0); }",
            &[],
        );
        let user = "
            long call(void);
            long answer(long n) { return n ? call() : 0; }
            __attribute__((destructor)) static void destroy(void) { *(_Atomic long *)DESTROYED = 1; }";
        let flags = [&*format!("-DDESTROYED={destroyed:p}"), "-L.", "-lcaller", BESIDE];
        let (registry, _) = consult(adopt(&folder.build("user.so", user, &flags)));
        assert!(reason_to_stay(&registry).contains("libcaller.so"));
        assert_eq!(destroyed.load(SeqCst), 0);
    });
}

#[test]
fn a_registration_that_cannot_be_seen_keeps_the_code_mapped() {
    isolated(|| {
        let folder = Folder::new();
        let stand_in =
            "void sqlite3_auto_extension(void) {} void sqlite3_cancel_auto_extension(void) {}";
        folder.build("libdatabase.so", stand_in, &[]);
        let source = "void sqlite3_auto_extension(void), sqlite3_cancel_auto_extension(void);
            long answer(long n) { sqlite3_auto_extension(); UNDO; return 0; }";
        let build =
            |undo| adopt(&folder.build("user.so", source, &[undo, "-L.", "-ldatabase", BESIDE]));
        unload_wholly(&consult(build("-DUNDO=sqlite3_cancel_auto_extension()")).0);
        assert!(reason_to_stay(&consult(build("-DUNDO=")).0).contains("sqlite3_auto_extension"));
    });
}

#[test]
fn another_build_of_a_bundled_library_is_refused() {
    let bundle = |folder: &Folder, version: &str, is_indirect: bool| {
        folder.build("libhelper.so", HELPER, &[version]);
        if !is_indirect {
            return folder.build("user.so", USES_HELPER, &["-L.", "-lhelper", BESIDE]);
        }
        // The middle library finds the helper only through the `RPATH` that it inherits.
        folder.build("libmiddle.so", USES_HELPER, &["-L.", "-lhelper"]);
        let flags = ["-L.", "-Wl,--no-as-needed,--disable-new-dtags", "-lmiddle", BESIDE];
        folder.build("user.so", "int unused;", &flags)
    };
    isolated(|| {
        for is_indirect in [false, true] {
            in_child(|| {
                let (first, same, other) = (Folder::new(), Folder::new(), Folder::new());
                let (registry, oracle) =
                    consult(adopt(&bundle(&first, "-DVERSION=1", is_indirect)));
                registry
                    .swap(NAME, class(adopt(&bundle(&same, "-DVERSION=1", is_indirect))))
                    .unwrap();
                // In another folder, and then rebuilt in its place.
                for folder in [&other, &first] {
                    let error = refusal(&bundle(folder, "-DVERSION=2", is_indirect));
                    let names =
                        |it: &Folder| error.contains(it.path("libhelper.so").to_str().unwrap());
                    assert!(
                        names(folder) && names(&first) && error.contains("different build"),
                        "{error}"
                    );
                }
                assert_eq!(oracle.answer(0).unwrap(), 1);
                unload_wholly(&registry);
            });
        }
    });
}

#[test]
fn a_bundled_library_wins_over_the_one_that_a_system_library_would_find() {
    let Some(path) = as_host() else {
        let (system, bundle) = (Folder::new(), Folder::new());
        fs::create_dir(system.path("private")).unwrap();
        system.build("private/libhelper.so", HELPER, &["-DVERSION=1"]);
        let other = "long helper(void); long other(void) { return helper(); }";
        system.build(
            "libother.so",
            other,
            &["-Lprivate", "-lhelper", "-Wl,-rpath,$ORIGIN/private"],
        );
        bundle.build("libhelper.so", HELPER, &["-DVERSION=2"]);
        let source = "long helper(void), other(void); long answer(long n) { return 10 * other() + helper(); }";
        let search = format!("-L{}", system.path("").display());
        let path =
            bundle.build("user.so", source, &[&search, "-L.", "-lother", "-lhelper", BESIDE]);
        return succeeds(host_process(&[], &path).env("LD_LIBRARY_PATH", system.path("")));
    };
    let (_registry, oracle) = consult(adopt(&path));
    assert_eq!(oracle.answer(0).unwrap(), 22);
}

#[test]
fn a_library_finds_the_files_beside_its_original() {
    let source = r#"
        static long call(const char *name) {
            void *helper = dlopen(name, RTLD_NOW);
            return helper ? ((long (*)(void))dlsym(helper, "helper"))() : -1;
        }
        long answer(long how) {
            Dl_info self;
            char path[4096];
            if (how == 0) return call("$ORIGIN/first.so");
            if (how == 1) return call("${ORIGIN}/second.so");
            dladdr(call, &self);
            if (how == 2) return call(strcat(dirname(strcpy(path, self.dli_fname)), "/third.so"));
            void *handle = dlopen(self.dli_fname, RTLD_NOW | RTLD_NOLOAD);
            return handle && dlsym(handle, "answer") == answer && !dlclose(handle) ? 3 : -1;
        }"#;
    isolated(|| {
        let folder = Folder::new();
        for (version, name) in ["first.so", "second.so", "third.so"].iter().enumerate() {
            folder.build(name, HELPER, &[&format!("-DVERSION={version}")]);
        }
        let (registry, oracle) = consult(adopt(&folder.build("finder.so", source, &[])));
        (0..4).for_each(|how| assert_eq!(oracle.answer(how).unwrap(), how));
        unload_wholly(&registry);
    });
}

#[test]
fn initial_exec_thread_locals_bring_a_warning_and_then_an_error_with_the_cures() {
    isolated(|| {
        let (folder, warnings) = (Folder::new(), Warnings::collect());
        let source = "__thread char block[200]; long answer(long n) { return block[n]++; }";
        let path = folder.build("tls.so", source, &["-ftls-model=initial-exec"]);
        // SAFETY: it is the test's own library.
        let opened: Result<Vec<_>, _> =
            (0..1000).map(|_| unsafe { AdoptedLibrary::open(&path) }).collect();
        let [warning] = &warnings.take()[..] else { panic!("not one warning") };
        for text in [warning, &opened.unwrap_err().to_string()] {
            let cures = ["local_dynamic_tls", "disable_initial_exec_tls", "-ftls-model"];
            assert!(cures.iter().all(|cure| text.contains(cure)), "{text}");
        }
    });
}

#[test]
#[ignore = "needs patchelf"]
fn a_library_that_patchelf_has_edited_loads() {
    let edits = [
        "--set-rpath $ORIGIN --add-needed libm.so.6",
        "--set-rpath $ORIGIN/lib --add-needed libm.so.6",
        "--set-rpath $ORIGIN/some/long/path --add-needed libm.so.6",
        "--set-rpath $ORIGIN/lib --set-soname libanother-name.so.1",
        "--set-rpath $ORIGIN/lib --force-rpath",
        "--add-needed libm.so.6",
        "--replace-needed libc.so.6 libc.so.6 --remove-rpath",
    ];
    isolated(|| {
        let (folder, mut with_both) = (Folder::new(), 0);
        let path = folder.path("edited.so");
        let small = folder.build("small.so", "long answer(long n) { return getpid(); }", &[]);
        for original in [small, careless(), stripped()] {
            for edit in edits {
                fs::copy(&original, &path).unwrap();
                // Some versions of patchelf abort on some of these.
                if Command::new("patchelf")
                    .args(edit.split(' '))
                    .arg(&path)
                    .output()
                    .unwrap()
                    .status
                    .success()
                {
                    // SAFETY: it is a fixture.
                    let opened = unsafe { AdoptedLibrary::open(&path) };
                    opened.unwrap_or_else(|error| panic!("{original:?}, {edit}: {error}"));
                    with_both +=
                        usize::from(edit.contains("--set-rpath") && edit.contains("--add-needed"));
                }
            }
        }
        assert!(with_both > 0);
    });
}
