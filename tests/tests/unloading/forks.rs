//! A host that forks while libraries have fork handlers, threads or constructors of their own.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::thread;

use objsys_tests::{eventually, isolated};

use crate::adoption::{adopt, consult};
use crate::support::*;

/// Turns a deadlock into a failure.
fn with_alarm(test: impl FnOnce()) {
    // SAFETY: it has no preconditions.
    unsafe { libc::alarm(60) };
    test();
}

#[test]
fn a_dependency_can_join_its_threads_before_a_fork_and_start_them_after() {
    let pool = "
        static pthread_t worker;
        static _Atomic int stopping;
        static void *work(void *unused) { while (!stopping) usleep(100); return 0; }
        void start(void) { stopping = 0; pthread_create(&worker, 0, work, 0); }
        void stop(void) { stopping = 1; pthread_join(worker, 0); }
        __attribute__((constructor)) static void prepare(void) { pthread_atfork(stop, start, 0); }";
    let user =
        "void start(void), stop(void); long answer(long n) { n ? start() : stop(); return 0; }";
    isolated(|| {
        let folder = Folder::new();
        folder.build("libpool.so", pool, &[]);
        let path = folder.build("user.so", user, &["-L.", "-lpool", "-Wl,-rpath,$ORIGIN"]);
        let (registry, oracle) = consult(adopt(&path));
        oracle.answer(1).unwrap();
        with_alarm(|| in_child(|| {}));
        oracle.answer(0).unwrap();
        unload_wholly(&registry);
    });
}

#[test]
fn a_fork_waits_for_a_constructor_that_needs_the_loaders_locks() {
    /// 1 once the constructor has begun, 2 once the fork has, and 3 once the constructor has ended.
    static STAGE: AtomicI64 = AtomicI64::new(0);
    extern "C" fn note_fork() {
        STAGE.store(2, SeqCst);
    }

    let source = "
        static _Atomic long *const stage = (void *)STAGE;
        __attribute__((constructor)) static void construct(void) {
            pthread_key_t key;
            *stage = 1;
            while (*stage != 2) usleep(100);
            usleep(50000);
            pthread_key_create(&key, 0);
            *stage = 3;
        }
        long answer(long n) { return 0; }";
    isolated(|| {
        let folder = Folder::new();
        let path = folder.build("slow.so", source, &[&format!("-DSTAGE={:p}", &STAGE)]);
        let loading = thread::spawn(move || adopt(&path));
        eventually("the constructor has begun", || STAGE.load(SeqCst) == 1);
        // SAFETY: the handler is safe to call at any time. Being the newest, it runs first.
        unsafe { libc::pthread_atfork(Some(note_fork), None, None) };
        with_alarm(|| in_child(|| assert_eq!(STAGE.load(SeqCst), 3)));
        unload_wholly(&consult(loading.join().unwrap()).0);
    });
}
