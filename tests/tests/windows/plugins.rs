//! A careless Rust plugin, under threads that outlive it.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use objsys::{CallError, Handle, Holder, OpenOptions, Plugin, Registry};
use objsys_tests::{PATIENCE, eventually, isolated, open};
use plugin_builder::Cargo;

use crate::habits::{Habits, Signals};
use crate::pool::Pool;
use crate::support::{free_indexes, mapped_copies, modules, open_handles, temporary_copies};

const NAME: &str = "subject";

static SIGNALS: LazyLock<Signals> = LazyLock::new(Signals::default);

fn signals() -> u64 {
    &raw const *SIGNALS as u64
}

fn buffers() -> (u64, u64) {
    (SIGNALS.buffers_made.load(SeqCst), SIGNALS.buffers_freed.load(SeqCst))
}

pub fn careless() -> PathBuf {
    Cargo::new("careless").release(false).rustc_args(&["-Cstrip=symbols"]).build()
}

fn serve(plugin: Plugin) -> (Registry, Handle<dyn Habits>) {
    let registry = Registry::new();
    let handle = registry.load::<dyn Habits>(NAME, plugin).unwrap();
    (registry, handle)
}

#[track_caller]
fn await_holder(registry: &Registry, holder: Holder) {
    let is_alone =
        || matches!(&registry.status().retired[..], [it] if it.holders == [holder.clone()]);
    eventually(&format!("{holder} keep the library"), is_alone);
    assert_eq!(mapped_copies(), 1);
}

#[test]
fn indexes_handles_and_modules_stay_level_over_2000_swaps() {
    isolated(|| {
        let path = careless();
        let ((registry, subject), pool) = (serve(open(&path)), Pool::new(4));
        let level_after = |swaps| {
            for _ in 0..swaps {
                registry.swap(NAME, open(&path)).unwrap();
                let subject = subject.clone();
                pool.each(move || {
                    subject.use_thread_local(signals()).unwrap();
                    subject.print_thread().unwrap();
                });
                // So that the number of versions alive at once does not depend on the machine's load.
                eventually("few versions are left", || registry.status().retired.len() < 4);
            }
            eventually("one version is left", || registry.status().retired.is_empty());
            (free_indexes(), modules().len(), temporary_copies())
        };
        let (before, handles) = (level_after(10), open_handles());
        assert_eq!(level_after(2000), before);
        eventually("the handles are level", || open_handles() <= handles);
        assert_eq!(buffers(), (4 * 2010, 4 * 2009));

        registry.unload(NAME).unwrap().wait(PATIENCE).unwrap();
        pool.join();
        assert_eq!((buffers(), mapped_copies()), ((4 * 2010, 4 * 2010), 0));
    });
}

#[test]
fn thread_bound_locals_keep_the_code_until_their_threads_end() {
    isolated(|| {
        // SAFETY: it is the fixture.
        let plugin =
            unsafe { Plugin::open_with(careless(), &OpenOptions::new().thread_bound_locals(true)) };
        let ((registry, subject), pool) = (serve(plugin.unwrap()), Pool::new(8));
        pool.each(move || subject.use_thread_local(signals()).unwrap());
        let retirement = registry.unload(NAME).unwrap();
        await_holder(&registry, Holder::ThreadLocals(8));
        assert_eq!(buffers(), (8, 0));
        pool.join();
        retirement.wait(PATIENCE).unwrap();
        assert_eq!((buffers(), mapped_copies()), ((8, 8), 0));
    });
}

#[test]
fn a_detached_thread_is_told_to_stop_and_keeps_the_code_until_it_has() {
    isolated(|| {
        let (registry, subject) = serve(open(careless()));
        subject.report_to(signals()).unwrap();
        subject.start_worker().unwrap();
        let retirement = registry.unload(NAME).unwrap();
        eventually("the worker is told", || SIGNALS.workers_told_to_stop.load(SeqCst) == 1);
        await_holder(&registry, Holder::Threads(1));
        assert_eq!(SIGNALS.cleanups.load(SeqCst), 0);

        SIGNALS.may_end.store(true, SeqCst);
        retirement.wait(PATIENCE).unwrap();
        assert_eq!((SIGNALS.cleanups.load(SeqCst), buffers(), mapped_copies()), (1, (1, 1), 0));
    });
}

#[test]
fn the_process_exits_while_a_plugin_has_threads_and_thread_locals() {
    isolated(|| {
        let (registry, subject) = serve(open(careless()));
        subject.use_thread_local(signals()).unwrap();
        let threads = subject.use_rayon().unwrap() as usize;
        registry.unload(NAME).unwrap();
        await_holder(&registry, Holder::Threads(threads));
        std::process::exit(0);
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
            thread::sleep(Duration::from_millis(random.u64(0..20)));
        };
        thread::spawn(visit).join().unwrap();
    }
}

#[test]
fn threads_start_and_end_while_versions_retire() {
    isolated(|| {
        let (path, done) = (careless(), AtomicBool::new(false));
        let (registry, subject) = serve(open(&path));
        let retired = thread::scope(|scope| {
            for seed in 0..6 {
                let (subject, done) = (&subject, &done);
                scope.spawn(move || come_and_go(subject, seed, done));
            }
            let swapped = (0..150).try_for_each(|_| registry.swap(NAME, open(&path)).map(drop));
            let retired = swapped.and_then(|()| registry.unload(NAME)?.wait(PATIENCE));
            done.store(true, SeqCst);
            retired
        });
        retired.unwrap();
        let (made, freed) = buffers();
        assert_eq!((freed, mapped_copies()), (made, 0));
        assert!(made > 0);
    });
}
