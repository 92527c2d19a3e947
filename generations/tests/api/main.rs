//! The public API, as its users see it. Most tests run on both paths.

mod deferring;
mod executor;
#[cfg(target_os = "linux")]
mod os;
#[cfg(target_os = "linux")]
mod process;
mod stalls;
mod structures;
mod waiting;

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{env, thread};

use generations::{Builder, Domain};

/// For a wait that must time out.
const BRIEF: Duration = Duration::from_millis(20);
/// For a wait that must not time out, even on a loaded machine.
const LONG: Duration = Duration::from_secs(60);

fn on_both_paths(test: impl Fn(Builder)) {
    test(Domain::builder());
    test(Domain::builder().portable(true));
}

#[track_caller]
fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < LONG, "it never happened");
        thread::sleep(Duration::from_micros(200));
    }
}

/// Runs the calling test again in a process of its own, and `test` only there.
fn isolated(environment: &[(&str, &str)], test: impl FnOnce()) {
    const DONE: &str = "the isolated test finished";
    if env::var_os("GENERATIONS_TEST_ISOLATED").is_some() {
        test();
        return println!("{DONE}");
    }
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
        .env("GENERATIONS_TEST_ISOLATED", "1")
        .envs(environment.iter().copied())
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && printed.contains(DONE), "{}\n{printed}", output.status);
}

/// Counts how many of its tokens have been dropped.
#[derive(Clone, Default)]
struct Drops(Arc<AtomicUsize>);

struct Token(Drops);

impl Drops {
    fn token(&self) -> Token {
        Token(self.clone())
    }

    /// A callback that counts when it runs.
    fn callback(&self) -> impl FnOnce() + Send + 'static {
        let drops = self.clone();
        move || drop(drops.token())
    }

    fn count(&self) -> usize {
        self.0.load(SeqCst)
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        self.0.0.fetch_add(1, SeqCst);
    }
}
