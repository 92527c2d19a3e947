//! Each way in which a build arrives gives one swap.

use std::fs::{self, File};
use std::io::Write;
use std::time::{Duration, SystemTime};

use crate::rig::{Rig, build};

#[test]
fn cp_over_the_file() {
    let rig = Rig::new();
    let live = rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    for version in [2, 1, 2] {
        let new = rig.write("new", &build(version));
        fs::copy(new, &live).unwrap();
        rig.expect_swap_to(version);
    }
}

#[test]
fn a_file_that_is_watched_by_its_canonical_path() {
    let rig = Rig::new();
    let live = rig.write("live.so", &build(1)).canonicalize().unwrap();
    let _watcher = rig.serve(live.to_str().unwrap());
    rig.expect_silence();
    rig.publish("live.so", &build(2));
    rig.expect_swap_to(2);
}

#[cfg(windows)]
#[test]
fn a_writer_that_keeps_readers_out_for_long() {
    use std::os::windows::fs::OpenOptionsExt;

    let (rig, new) = (Rig::new(), build(2));
    let live = rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    let mut writer = File::options().write(true).truncate(true).share_mode(0).open(live).unwrap();
    writer.write_all(&new).unwrap();
    rig.expect("os error 32");
    drop(writer);
    rig.expect_swap_to(2);
}

#[test]
fn a_rename_over_the_file() {
    let rig = Rig::new();
    let live = rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    fs::rename(rig.write("elsewhere/new.so", &build(2)), live).unwrap();
    rig.expect_swap_to(2);
}

/// Cargo links in `deps`, removes the old name and makes a hard link. A build with nothing to do
/// may repeat the last two steps.
#[test]
fn a_hard_link_as_cargo_makes() {
    let rig = Rig::new();
    let live = rig.write("debug/live.so", &build(1));
    let _watcher = rig.serve("debug/live.so");
    let built = rig.write("debug/deps/live.so", &build(2));
    fs::remove_file(&live).unwrap();
    fs::hard_link(&built, &live).unwrap();
    rig.expect_swap_to(2);
}

#[test]
fn touch_and_the_same_bytes_give_no_swap() {
    let rig = Rig::new();
    let live = rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    File::options().write(true).open(live).unwrap().set_modified(SystemTime::now()).unwrap();
    rig.expect_silence();
    rig.publish("live.so", &build(1));
    rig.expect_silence();

    rig.publish("live.so", &build(2));
    rig.expect_swap_to(2);
    assert_eq!(rig.registry.status().objects[0].version, 2);
}

#[test]
fn new_bytes_with_the_old_size_and_time() {
    let rig = Rig::new();
    let (mut old, mut new) = (build(1), build(2));
    let size = old.len().max(new.len());
    old.resize(size, 0);
    new.resize(size, 0);
    let live = rig.write("live.so", &old);
    let time = live.metadata().unwrap().modified().unwrap();
    let _watcher = rig.serve("live.so");

    let mut file = File::options().write(true).open(&live).unwrap();
    file.write_all(&new).unwrap();
    file.set_modified(time).unwrap();
    drop(file);
    rig.expect_swap_to(2);
}

#[test]
fn a_slow_writer_is_waited_for() {
    let rig = Rig::new();
    let live = rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    let new = build(2);
    let mut file = File::create(live).unwrap();
    for part in new.chunks(new.len() / 3 + 1) {
        file.write_all(part).unwrap();
        rig.expect_silence();
        rig.expect_serving(1);
    }
    drop(file);
    rig.expect_swap_to(2);
}

#[test]
fn a_writer_that_never_closes_the_file() {
    let rig = Rig::new();
    let live = rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    let new = build(2);
    let mut file = File::create(live).unwrap();
    file.write_all(&new).unwrap();
    rig.expect_swap_to(2);
}

#[test]
fn a_writer_that_closes_the_file_between_parts() {
    let rig = Rig::new();
    let live = rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    let new = build(2);
    let (head, tail) = new.split_at(100_000);
    rig.publish("live.so", head);
    rig.expect("unfinished");
    rig.expect_serving(1);
    let append = File::options().append(true).open(live);
    append.unwrap().write_all(tail).unwrap();
    rig.expect_swap_to(2);
}

#[test]
fn delete_and_re_create() {
    let rig = Rig::new();
    let live = rig.write("live.so", &build(1));
    let _watcher = rig.serve("live.so");
    fs::remove_file(&live).unwrap();
    rig.expect("is missing");
    rig.expect_serving(1);
    rig.publish("live.so", &build(1));
    rig.expect_silence();

    fs::remove_file(&live).unwrap();
    rig.write("live.so", &build(2));
    rig.expect_swap_to(2);
}

#[test]
fn the_folders_are_deleted_as_by_cargo_clean() {
    let rig = Rig::new();
    rig.write("target/debug/live.so", &build(1));
    let _watcher = rig.serve("target/debug/live.so");
    fs::remove_dir_all(rig.path("target")).unwrap();
    rig.expect("is missing");
    rig.write("target/debug/live.so", &build(2));
    rig.expect_swap_to(2);

    // With no pause, the new folder is likely to get the old one's inode number.
    for version in [1, 2] {
        let new = build(version);
        fs::remove_dir_all(rig.path("target")).unwrap();
        rig.write("target/debug/live.so", &new);
        rig.expect_swap_to(version);
    }
}

/// The kubelet writes a new folder, renames a new `..data` link over the old, and removes the old
/// folder. The watched name is a link through `..data`, and never changes.
#[test]
#[cfg(unix)]
fn a_flipped_symlink_as_in_a_kubernetes_volume() {
    use std::os::unix::fs::symlink;

    use crate::rig::native;

    for as_folder in [false, true] {
        let rig = Rig::new();
        rig.write("volume/..0/hits.so", &build(1));
        symlink("..0", rig.path("volume/..data")).unwrap();
        symlink(native("..data/hits.so"), rig.path("volume/hits.so")).unwrap();
        let _watcher = if as_folder {
            let watcher = rig.watch_folder(&rig.path("volume")).unwrap();
            rig.expect("loaded `hits`");
            let counter = rig.registry.get::<dyn counter::Counter>("hits");
            counter.unwrap().add(7).unwrap();
            watcher
        } else {
            rig.serve("volume/hits.so")
        };
        for (round, version) in [(1, 2), (2, 1)] {
            rig.write(&format!("volume/..{round}/hits.so"), &build(version));
            symlink(format!("..{round}"), rig.path("volume/..data_tmp")).unwrap();
            fs::rename(rig.path("volume/..data_tmp"), rig.path("volume/..data")).unwrap();
            rig.expect_swap_to(version);
            fs::remove_dir_all(rig.path(&format!("volume/..{}", round - 1))).unwrap();
        }
        rig.expect_silence();
    }
}

#[test]
#[cfg(unix)]
fn a_write_at_the_far_end_of_a_chain_of_symlinks() {
    use std::os::unix::fs::symlink;

    use crate::rig::native;

    let rig = Rig::new();
    let far = rig.write("store/one/plugin.so", &build(1));
    fs::create_dir(rig.path("app")).unwrap();
    symlink(rig.path("store/one"), rig.path("current")).unwrap();
    symlink(native("../current/./plugin.so"), rig.path("app/live.so")).unwrap();
    let _watcher = rig.serve("app/live.so");
    fs::write(far, build(2)).unwrap();
    rig.expect_swap_to(2);
}

/// inotify reports this only to the folder above, which is not watched.
#[test]
fn polling_finds_a_folder_that_was_exchanged_further_up() {
    let rig = Rig::new().with(|it| it.poll(Duration::from_millis(20)));
    rig.write("app/lib/live.so", &build(1));
    rig.write("next/lib/live.so", &build(2));
    let _watcher = rig.serve("app/lib/live.so");
    fs::rename(rig.path("app"), rig.path("last")).unwrap();
    fs::rename(rig.path("next"), rig.path("app")).unwrap();
    rig.expect_swap_to(2);
}

#[test]
#[cfg(target_os = "linux")]
fn a_build_whose_events_overflowed_the_queue() {
    // The script stops this process, so that nothing drains the queue. Each `echo` adds two events.
    const SCRIPT: &str = r#"
        kill -STOP $PPID
        left=$(cat /proc/sys/fs/inotify/max_queued_events)
        while [ $((left -= 1)) -gt 0 ]; do echo >>log; done
        mv new.so live.so
        kill -CONT $PPID
    "#;
    objsys_tests::isolated(|| {
        let rig = Rig::new();
        rig.write("live.so", &build(1));
        rig.write("new.so", &build(2));
        let _watcher = rig.serve("live.so");
        let mut shell = std::process::Command::new("sh");
        assert!(shell.args(["-c", SCRIPT]).current_dir(rig.path("")).status().unwrap().success());
        rig.expect_swap_to(2);
    });
}
