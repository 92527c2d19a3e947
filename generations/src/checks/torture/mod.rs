//! A torture test after Linux's rcutorture.
//!
//! An element is 0 while it is published, 1 once it is replaced, and one older for each grace
//! period after that. No reader may see one older than 1.
//!
//! `TORTURE_SECONDS` sets the length of each run, and `TORTURE_SEED` its random choices.

mod actors;
#[cfg_attr(not(target_os = "linux"), path = "undisturbed.rs")]
mod disturb;
#[path = "../../../tests/api/executor.rs"]
mod executor;
#[cfg(target_os = "linux")]
#[path = "../../../tests/api/os.rs"]
mod os;
mod structures;

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use super::broken;
use crate::flaw::Flaw;
use crate::{Builder, Cell, Domain};
use actors::{Event, Torture};

fn setting<T: std::str::FromStr>(name: &str, default: T) -> T {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

fn builder(portable: bool) -> Builder {
    Domain::builder().portable(portable).backlog(512)
}

/// Ends the process unless the result is dropped in time. A lost count makes rounds hang.
fn watchdog(limit: Duration) -> mpsc::Sender<()> {
    let (finish, finished) = mpsc::channel();
    thread::spawn(move || {
        if finished.recv_timeout(limit) == Err(mpsc::RecvTimeoutError::Timeout) {
            _ = writeln!(std::io::stderr(), "the torture test hung"); // Not captured.
            std::process::abort();
        }
    });
    finish
}

/// Runs until every kind of event has happened, and for the set time at least.
fn survives(domain: Domain) {
    let (seed, seconds) = (setting("TORTURE_SEED", 1), setting("TORTURE_SECONDS", 1.0));
    let start = Instant::now();
    let _watchdog = watchdog(Duration::from_secs_f64(seconds + 120.0));
    let torture = Torture::new(domain, true);
    torture.run(seed, || {
        let elapsed = start.elapsed().as_secs_f64();
        let covered = Event::ALL.into_iter().all(|event| {
            torture.events[event as usize].load(Relaxed) >= 3 || !disturb::can_cause(event)
        });
        covered && elapsed >= seconds
    });
    let counts = Event::ALL.map(|event| (event, torture.events[event as usize].load(Relaxed)));
    println!("{} path, seed {seed}: {counts:?}", torture.domain.path());
    assert_eq!(*torture.failure.lock().unwrap(), None, "seed {seed}");
    assert_eq!(torture.domain.stats().backlog, 0);
}

#[test]
fn default_path() {
    survives(builder(false).build());
}

#[test]
fn portable_path() {
    survives(builder(true).build());
}

#[test]
fn with_cpus_beyond_the_slots() {
    survives(builder(false).cpu_slots(1).build());
}

#[test]
fn with_unused_slots_and_no_yielding() {
    survives(builder(false).cpu_slots(300).yielding(false).build());
}

#[test]
#[cfg(target_os = "linux")]
fn with_seccomp_refusing_membarrier_later() {
    let domain = builder(false).build();
    let filtered = thread::spawn(|| {
        os::filter(libc::SYS_membarrier, os::REFUSE);
        survives(domain);
    });
    filtered.join().unwrap();
}

/// Hardware seldom shows a missing barrier, so those two flaws are left to the models.
#[test]
fn catches_broken_variants() {
    for (flaw, portable) in
        [Flaw::OneAdvance, Flaw::SkipCpu].into_iter().flat_map(|flaw| [(flaw, false), (flaw, true)])
    {
        let mut builder = broken(builder(portable), flaw);
        if !disturb::runs_on_cpu_0() {
            builder = builder.cpu_slots(1); // Slot 0 is the one that is skipped.
        }
        let start = Instant::now();
        let torture = Torture::new(builder.build(), false);
        torture.run(setting("TORTURE_SEED", 1), || start.elapsed() > Duration::from_secs(120));
        let failure = *torture.failure.lock().unwrap();
        assert_eq!(failure, Some(actors::TOO_OLD), "{flaw:?} went unnoticed");
    }
}

#[test]
#[ignore = "needs AddressSanitizer, which must report the use after free"]
fn broken_variants_are_seen_by_the_sanitizer() {
    assert!(std::env::var_os("ASAN_OPTIONS").is_some(), "run .ci/checks/generations-memory.sh");
    let domain = broken(builder(false), Flaw::OneAdvance).build();
    let (cell, guard) = (Cell::new(&domain, 1), domain.enter());
    let old = cell.read(&guard);
    cell.replace(2);
    domain.barrier();
    assert_eq!(*old, 1);
}
