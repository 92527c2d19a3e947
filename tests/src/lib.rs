//! What the cross-crate tests share.

mod mapping;

use std::io::{Read, Seek};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use objsys::{Plugin, Registry};

pub use mapping::{is_mapped, looks_retired, stays_mapped, still_retiring};

#[cfg(doctest)]
mod manual {
    include!(concat!(env!("OUT_DIR"), "/manual.rs"));
}

/// Long enough for anything on a loaded machine. It only turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Opens a plugin that the tests built.
#[track_caller]
pub fn open(path: impl AsRef<Path>) -> Plugin {
    // SAFETY: the tests open only their own fixtures.
    unsafe { Plugin::open(path) }.unwrap()
}

/// Builds a package of the workspace, and opens it.
#[track_caller]
pub fn plugin(package: &str) -> Plugin {
    open(plugin_builder::rust(package))
}

/// Runs `test` with a registry on the best path that the machine has, then on the portable one.
pub fn on_both_paths(test: impl Fn(Registry)) {
    for portable in [false, true] {
        test(Registry::builder().portable(portable).build());
    }
}

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_micros(200));
    }
}

/// Runs the calling test in a process of its own, so that a crash is a failure with a name.
#[track_caller]
pub fn isolated(test: impl FnOnce()) {
    isolated_with(|_| {}, test);
}

/// [`isolated`], with the child's command set up by `prepare`.
#[track_caller]
pub fn isolated_with(prepare: impl FnOnce(&mut Command), test: impl FnOnce()) {
    const CHILD: &str = "OBJSYS_ISOLATED_TEST";
    const BEGAN: &str = "the isolated test began";
    // It includes the time that the child waits for other tests' builds.
    const LIMIT: Duration = Duration::from_secs(600);
    if env::var_os(CHILD).is_some() {
        println!("{BEGAN}");
        return test();
    }

    let name = thread::current().name().expect("a test's thread has its name").to_owned();
    let mut log = tempfile::tempfile().unwrap();
    let mut command = plugin_builder::command(env::current_exe().unwrap());
    command.args([&name, "--exact", "--nocapture", "--include-ignored"]).env(CHILD, "1");
    command.stdout(log.try_clone().unwrap()).stderr(log.try_clone().unwrap());
    prepare(&mut command);
    let (mut child, started) = (command.spawn().unwrap(), Instant::now());
    while child.try_wait().unwrap().is_none() && started.elapsed() < LIMIT {
        thread::sleep(Duration::from_millis(2));
    }
    child.kill().unwrap();
    let status = child.wait().unwrap();

    let mut output = Vec::new();
    log.rewind().and_then(|()| log.read_to_end(&mut output)).unwrap();
    let output = String::from_utf8_lossy(&output);
    assert!(status.success() && output.contains(BEGAN), "{name} ended with {status}:\n{output}");
}
