//! Thread-locals, keys, threads and statics: what outlives a careless plugin.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use objsys::{CallError, Error, Handle, Holder, OpenOptions, Plugin, Registry};
use objsys_tests::{PATIENCE, eventually, isolated, on_both_paths, open};

use crate::habits::Habits;
use crate::support::*;

fn buffers() -> (u64, u64) {
    (SIGNALS.buffers_made.load(SeqCst), SIGNALS.buffers_freed.load(SeqCst))
}

/// Waits until the status says that `holder` alone keeps a library mapped.
#[track_caller]
fn await_holder(registry: &Registry, holder: Holder) {
    eventually(
        &format!("{holder} hold the library"),
        || matches!(&registry.status().retired[..], [it] if it.version.is_none() && it.holders == [holder.clone()]),
    );
    assert_eq!(mapped_libraries(), 1);
}

#[test]
fn pool_threads_outlive_their_thread_locals() {
    isolated(|| {
        let ((registry, subject), pool) = (serve(careless()), Pool::new(8));
        pool.each(move || subject.use_thread_local(signals()).unwrap());
        assert_eq!(buffers(), (8, 0));
        unload_wholly(&registry);
        assert_eq!(buffers(), (8, 8));
        pool.join();
        assert_eq!(buffers(), (8, 8));
    });
}

#[test]
fn thread_bound_locals_keep_the_code_until_their_threads_end() {
    isolated(|| {
        // SAFETY: it is the fixture.
        let plugin =
            unsafe { Plugin::open_with(careless(), &OpenOptions::new().thread_bound_locals(true)) };
        let (registry, pool) = (Registry::new(), Pool::new(8));
        let subject = registry.load::<dyn Habits>(NAME, plugin.unwrap()).unwrap();
        pool.each(move || subject.use_thread_local(signals()).unwrap());
        let retirement = registry.unload(NAME).unwrap();
        await_holder(&registry, Holder::ThreadLocals(8));
        assert_eq!(buffers(), (8, 0));
        pool.join();
        retirement.wait(PATIENCE).unwrap();
        assert_eq!((buffers(), mapped_libraries()), ((8, 8), 0));
    });
}

#[test]
fn keys_descriptors_and_mappings_stay_level_over_2000_swaps() {
    isolated(|| {
        let path = stripped();
        let ((registry, subject), pool) = (serve(&path), Pool::new(2));
        let level_after = |swaps| {
            for _ in 0..swaps {
                registry.swap(NAME, open(&path)).unwrap();
                let subject = subject.clone();
                pool.each(move || subject.print_thread().unwrap());
                // So that the number of versions alive at once does not depend on the machine's load.
                eventually("few versions are left", || registry.status().retired.len() < 4);
            }
            eventually("one version is left", || registry.status().retired.is_empty());
            // The stacks and heaps of reclaimer threads come and go, and have no name.
            let named = mapped_files();
            (free_keys(), descriptors(), named)
        };
        assert_eq!(level_after(10), level_after(2000));
        unload_wholly(&registry);
        pool.join();
    });
}

#[test]
fn a_plugins_thread_is_told_to_stop_and_keeps_the_code_until_it_has() {
    isolated(|| {
        let (registry, subject) = serve(careless());
        subject.report_to(signals()).unwrap();
        subject.start_worker().unwrap();
        let retirement = registry.unload(NAME).unwrap();
        eventually("the worker is told", || SIGNALS.workers_told_to_stop.load(SeqCst) == 1);
        await_holder(&registry, Holder::Threads(1));
        let error = retirement.wait(Duration::from_millis(20)).unwrap_err();
        assert!(
            matches!(&error, Error::StillHeld { holders, .. } if holders == &[Holder::Threads(1)])
        );
        assert_eq!(SIGNALS.cleanups.load(SeqCst), 0);

        SIGNALS.may_end.store(true, SeqCst);
        retirement.wait(PATIENCE).unwrap();
        assert_eq!((SIGNALS.cleanups.load(SeqCst), buffers(), mapped_libraries()), (1, (1, 1), 0));
    });
}

#[test]
fn rayons_global_pool_keeps_the_code_mapped_and_the_status_says_so() {
    isolated(|| {
        let (registry, subject) = serve(careless());
        subject.report_to(signals()).unwrap();
        let threads = subject.use_rayon().unwrap() as usize;
        registry.unload(NAME).unwrap();
        await_holder(&registry, Holder::Threads(threads));
        assert_eq!(SIGNALS.objects_destroyed.load(SeqCst), 1);
        assert!(registry.status().to_string().contains("the plugin's own threads"));
    });
}

#[test]
fn the_clean_up_hook_frees_a_large_static() {
    isolated(|| {
        // SAFETY: `mallinfo2` has no preconditions.
        let heap = || unsafe { libc::mallinfo2() };
        let in_use = || heap().uordblks + heap().hblkhd;
        let path = stripped();
        let (registry, subject) = serve(&path);
        let before = in_use();
        for _ in 0..200 {
            subject.report_to(signals()).unwrap();
            subject.fill_table().unwrap();
            registry.swap(NAME, open(&path)).unwrap();
            eventually("few versions are left", || registry.status().retired.len() < 4);
        }
        unload_wholly(&registry);
        assert_eq!(SIGNALS.cleanups.load(SeqCst), 200);
        assert!(in_use() < before + 10_000_000, "a table was not freed");
    });
}

#[test]
fn a_nodelete_plugin_swaps_and_is_reported_as_still_mapped() {
    isolated(|| {
        let mut build = Stamped::new(&careless_with(&["-Clink-arg=-Wl,-z,nodelete"]));
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("nodelete.so");
        fs::write(&path, build.version(1)).unwrap();
        let ((registry, subject), pool) = (serve(&path), Pool::new(2));
        fs::write(&path, build.version(2)).unwrap();
        registry.swap(NAME, open(&path)).unwrap();
        assert_eq!(subject.version().unwrap(), 2);
        pool.each(move || subject.use_thread_local(signals()).unwrap());
        assert!(reason_to_stay(&registry).contains("NODELETE"));
        pool.join();
        assert_eq!(buffers(), (2, 2));
    });
}

/// Starts threads one after another, each of which makes a few calls and ends, until `done`.
fn come_and_go(subject: &Handle<dyn Habits>, seed: u64, done: &AtomicBool) {
    let mut random = fastrand::Rng::with_seed(seed);
    while !done.load(SeqCst) {
        let (subject, mut random) = (subject.clone(), random.fork());
        let visit = move || {
            for _ in 0..random.u8(1..4) {
                let result = match random.u8(0..4) {
                    0 => subject.start_brief_thread(signals()),
                    _ => subject.use_thread_local(signals()),
                };
                assert!(matches!(result, Ok(()) | Err(CallError::Unloaded { .. })));
            }
            // About as long as a swap takes, so that the thread ends as its version retires.
            thread::sleep(Duration::from_micros(random.u64(0..3000)));
        };
        thread::spawn(visit).join().unwrap();
    }
}

#[test]
fn threads_start_and_end_while_versions_retire() {
    isolated(|| {
        let path = stripped();
        on_both_paths(|registry| {
            for round in 0..4 {
                let subject = registry.load::<dyn Habits>(NAME, open(&path)).unwrap();
                let done = AtomicBool::new(false);
                let retired = thread::scope(|scope| {
                    for seed in 0..8 {
                        let (subject, done) = (&subject, &done);
                        scope.spawn(move || come_and_go(subject, 8 * round + seed, done));
                    }
                    let swapped =
                        (0..75).try_for_each(|_| registry.swap(NAME, open(&path)).map(drop));
                    let retired = swapped.and_then(|()| registry.unload(NAME)?.wait(PATIENCE));
                    done.store(true, SeqCst);
                    retired
                });
                retired.unwrap();
                let (made, freed) = buffers();
                assert_eq!((freed, mapped_libraries()), (made, 0), "round {round}");
            }
        });
        assert!(buffers().0 > 0);
    });
}
