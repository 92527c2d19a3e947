//! What the watcher does about broken builds, folders, deletions and its own end.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, thread};

use counter::Counter;
use objsys::watch::{WatchEvent, Watcher};
use objsys::{CallError, SwapOptions};
use objsys_tests::{eventually, plugin};

use crate::rig::{Rig, build};

#[test]
fn a_broken_build_is_reported_once_and_the_next_good_one_goes_in() {
    let rig = Rig::new();
    rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    let other_interface = fs::read(plugin_builder::rust("meters")).unwrap();
    for (bytes, cause) in [
        (&b""[..], "empty"),
        (b"error: could not compile", "not a shared library"),
        (&build(2)[..100_000], "unfinished"),
        (&other_interface, "does not fit"),
    ] {
        rig.publish("live.so", bytes);
        assert!(rig.expect(cause).starts_with("refused a build for `hits`"));
        rig.expect_silence();
        rig.expect_serving(1);
    }
    rig.publish("live.so", &build(2));
    rig.expect_swap_to(2);
}

#[test]
fn it_takes_over_an_object_that_is_loaded() {
    let rig = Rig::new();
    let counter = rig.registry.load::<dyn Counter>("hits", plugin("tally-v1"));
    counter.unwrap().add(7).unwrap();
    rig.write("live.so", &build(2));
    let _watcher = rig.watch("live.so");
    rig.expect_serving(2);
    rig.expect_swap_to(2);
}

#[test]
fn it_waits_for_the_first_good_build() {
    let rig = Rig::new();
    let _watcher = rig.watch("not/yet/live.so");
    rig.expect("is missing");
    fs::create_dir_all(rig.path("not/yet")).unwrap();
    #[cfg(unix)]
    {
        let own_name = crate::rig::native("live.so");
        std::os::unix::fs::symlink(own_name, rig.path("not/yet/live.so")).unwrap();
        rig.expect("symbolic links");
    }
    rig.publish("not/yet/live.so", &build(1));
    rig.expect("loaded `hits`");
}

#[test]
fn swap_options_apply_and_touch_retries_a_refused_build() {
    let verdicts = Mutex::new(vec![Ok(()), Err("not today")]);
    let check = move |_: &_| Ok(verdicts.lock().unwrap().pop().unwrap_or(Ok(()))?);
    let rig = Rig::new().with(|it| it.swap(SwapOptions::new().check::<dyn Counter>(check)));
    let live = rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    rig.publish("live.so", &build(2));
    rig.expect("not today");
    let file = fs::File::options().write(true).open(live).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    drop(file);
    rig.expect_swap_to(2);
}

#[test]
fn a_swap_that_timed_out_is_tried_again() {
    let deadline = SwapOptions::new().deadline(Duration::from_millis(200));
    let rig = Rig::new().with(|it| it.swap(deadline));
    rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    let counter = rig.registry.get::<dyn Counter>("hits").unwrap();
    let sleeper = counter.clone();
    thread::spawn(move || sleeper.wait_for(8));
    eventually("it sleeps", || rig.registry.status().objects[0].holds == 1);
    rig.publish("live.so", &build(2));
    rig.expect("deadline");
    counter.add(1).unwrap();
    eventually("it is swapped", || counter.describe("").unwrap() == "v2 at 8");
}

#[test]
fn a_folder_has_an_object_for_each_plugin() {
    let rig = Rig::new().with(|it| it.unload_after(Duration::from_millis(1)));
    rig.write("plugins/liba.so", &build(1));
    for ignored in [".hidden.so", "notes.txt", "a.so.part", "sub.so/c.so"] {
        rig.write(&format!("plugins/{ignored}"), b"no plugin");
    }
    let _watcher = rig.watch_folder(&rig.path("plugins")).unwrap();
    let a = rig.registry.get::<dyn Counter>("a").unwrap();
    rig.expect("loaded `a`");

    rig.publish("plugins/b.so", b"no plugin");
    rig.expect("refused a build for `b`");
    rig.publish("plugins/b.so", &build(2));
    rig.expect("loaded `b`");
    rig.publish("plugins/liba.so", &build(2));
    rig.expect("swapped `a`");

    fs::remove_file(rig.path("plugins/liba.so")).unwrap();
    rig.expect("is missing");
    rig.expect("unloaded `a`");
    assert!(matches!(a.add(1), Err(CallError::Unloaded { .. })));
    rig.publish("plugins/liba.so", &build(2));
    rig.expect("loaded `a`");
    assert_eq!(rig.registry.status().objects.len(), 2);
}

#[test]
fn a_folder_may_come_later_but_may_not_be_a_file() {
    let rig = Rig::new();
    let error = rig.watch_folder(&rig.write("file", b"")).unwrap_err();
    assert!(error.to_string().contains("file is not a folder"), "{error}");

    let _watcher = rig.watch_folder(&rig.path("later")).unwrap();
    fs::create_dir(rig.path("later")).unwrap();
    rig.publish("later/a.so", &build(1));
    rig.expect("loaded `a`");
}

#[test]
fn no_call_fails_or_is_lost_over_many_builds() {
    let rig = Rig::new();
    let builds = [build(1), build(2)];
    rig.write("live.so", &builds[0]);
    let _watcher = rig.serve("live.so");
    let counter = rig.registry.get::<dyn Counter>("hits").unwrap();
    let caller = thread::spawn(move || {
        for expected in 8.. {
            match counter.add(1) {
                Err(CallError::Unloaded { .. }) => return,
                total => assert_eq!(total, Ok(expected)),
            }
            thread::yield_now();
        }
    });
    for round in 1..=10 {
        rig.publish("live.so", &builds[round % 2]);
        rig.expect("swapped");
    }
    assert_eq!(rig.registry.status().objects[0].version, 11);
    assert!(!caller.is_finished());
    rig.registry.unload("hits").unwrap();
    caller.join().unwrap();
}

#[test]
fn a_listener_may_panic_or_drop_its_watcher() {
    let slot = Arc::new(Mutex::new(None::<Watcher>));
    let (own, done) = (slot.clone(), Arc::new(AtomicU64::new(0)));
    let dropped = done.clone();
    let rig = Rig::new().with(|it| {
        it.on_event(move |event| {
            assert!(matches!(event, WatchEvent::Swapped { .. }), "on purpose");
            drop(own.lock().unwrap().take());
            dropped.store(1, Relaxed);
        })
    });
    rig.write("live.so", &build(1));
    *slot.lock().unwrap() = Some(rig.watch("live.so"));
    rig.publish("live.so", &build(2));
    eventually("it has dropped itself", || done.load(Relaxed) == 1);
}

#[test]
#[cfg(target_os = "linux")]
fn dropping_it_stops_it_and_frees_its_descriptors() {
    objsys_tests::isolated(|| {
        let inotify_instances = || {
            let all = fs::read_dir("/proc/self/fd").unwrap().flatten();
            let targets = all.filter_map(|it| fs::read_link(it.path()).ok());
            targets.filter(|it| it.ends_with("anon_inode:inotify")).count()
        };
        let rig = Rig::new();
        rig.write("live.so", &build(1));
        let watcher = rig.serve("live.so");
        assert_eq!(inotify_instances(), 1);
        drop(watcher);
        rig.publish("live.so", &build(2));
        rig.expect_silence();
        rig.expect_serving(1);
        eventually("inotify is closed", || inotify_instances() == 0);
    });
}

#[test]
fn it_does_not_keep_its_registry_alive() {
    let mut rig = Rig::new();
    rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    let counter = rig.registry.get::<dyn Counter>("hits").unwrap();
    rig.registry = Arc::default();
    assert!(matches!(counter.add(1), Err(CallError::Unloaded { .. })));
}
