//! Swaps and unloads real plugins, in Rust and C, under full load, and checks that nothing was lost.

mod large;
mod load;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{fs, thread};

use counter::Counter;
use load::Load;
use objsys::status::EventKind;
use objsys::{Plugin, Registry};

/// There are fewer swaps on systems that never unmap code. Each version keeps a pthread key there,
/// and musl has only 128 of those.
const SWAPS: usize = if Plugin::CAN_UNMAP { 600 } else { 100 };
const CALLERS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(30);

fn main() -> Result<ExitCode, Box<dyn Error>> {
    println!("Part 1: a counter, swapped between two Rust builds and a C build");
    // Swapping through these in turn carries the state from Rust to C and back.
    let builds = [
        plugin_builder::rust("tally-v1"),
        plugin_builder::rust("tally-v2"),
        plugin_builder::c("plugins/tally-c/tally.c", &[]),
    ];
    let registry = Registry::new();
    let events = registry.subscribe();
    let unmapped = thread::spawn(move || {
        events
            .iter()
            .filter(|event| matches!(event.kind, EventKind::Unmapped { .. }))
            .take(SWAPS + 2)
            .count()
    });
    let mappings_before = executable_mappings();

    let hits = registry.load::<dyn Counter>("hits", open(&builds[0])?)?;
    let alarm = registry.load::<dyn Counter>("alarm", open(&builds[0])?)?;
    let sleeper = thread::spawn({
        let alarm = alarm.clone();
        move || alarm.wait_for(1)
    });
    while registry.status().objects.iter().all(|object| object.holds == 0) {
        thread::yield_now();
    }
    println!("{CALLERS} threads call the counter `hits` as fast as they can.");
    println!("Another thread sleeps in a call to a second counter, which must delay nothing.");
    let load = Load::start(&hits, CALLERS);

    let started = Instant::now();
    let mut pauses = swap_in_turn(&registry, &builds, || hits.describe("answered by "))?;
    println!("Unloading `hits` while the threads are still calling it.");
    registry.unload("hits")?.wait(PATIENCE)?;
    let (calls, elapsed) = (load.join()?, started.elapsed());

    let slept_through = !sleeper.is_finished();
    alarm.add(1)?;
    let woke = sleeper.join().is_ok_and(|total| total == Ok(1));
    registry.unload("alarm")?.wait(PATIENCE)?;
    let (path, still_retired) = (registry.path(), registry.status().retired);
    drop((registry, hits, alarm));
    let unmapped = if Plugin::CAN_UNMAP { unmapped.join().unwrap_or(0) } else { 0 };
    let left_mapped = executable_mappings().zip(mappings_before);
    let left_mapped = left_mapped.map(|(now, before)| now.saturating_sub(before));

    pauses.sort();
    let percentile = |percent: usize| pauses[(pauses.len() - 1) * percent / 100];
    println!();
    println!("call path          {path}");
    println!("calls made         {} in {elapsed:.1?}", calls.made);
    println!("calls lost         {} (the plugin counted {})", calls.lost(), calls.highest);
    println!("swaps              {}", pauses.len());
    println!(
        "pause per swap     {:.1?} median, {:.1?} at the 99th percentile",
        percentile(50),
        percentile(99)
    );
    println!(
        "longest wait seen  {:.1?}, including time spent waiting for a CPU",
        calls.longest_wait
    );
    print!("versions unmapped  {unmapped} of {}", SWAPS + 2);
    match (still_retired.first().and_then(|it| it.holders.first()), left_mapped) {
        (Some(holder), _) => println!("; {} are kept by {holder}", still_retired.len()),
        (None, Some(left)) => println!("; {left} left in /proc/self/maps"),
        (None, None) => println!(),
    }

    let all_retired = match Plugin::CAN_UNMAP {
        true => unmapped == SWAPS + 2 && left_mapped.unwrap_or(0) == 0,
        false => still_retired.len() == SWAPS + 2,
    };
    let checks = [
        (calls.made > 0 && calls.each_counted_once(), "a call was lost or counted twice"),
        (all_retired, "a version has not retired"),
        (slept_through && woke, "the sleeper did not sleep through it all and then wake"),
        (large::run().map_err(|it| it.to_string())?, "a write to the store was lost"),
    ];
    let failures: Vec<_> = checks.iter().filter(|(passed, _)| !passed).collect();
    failures.iter().for_each(|(_, failure)| eprintln!("FAILED: {failure}"));
    Ok(if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Opens each build afresh for each swap, and returns how long callers were paused.
fn swap_in_turn(
    registry: &Registry,
    builds: &[PathBuf],
    describe: impl Fn() -> Result<String, objsys::CallError>,
) -> Result<Vec<Duration>, Box<dyn Error>> {
    let mut pauses = Vec::new();
    for (swap, build) in (1..=SWAPS).zip(builds.iter().cycle().skip(1)) {
        pauses.push(registry.swap("hits", open(build)?)?.paused);
        if swap % 97 == 0 || swap == SWAPS {
            println!("  swap {swap:>3} of {SWAPS}: {}", describe()?);
        }
        thread::sleep(Duration::from_millis(1));
    }
    Ok(pauses)
}

fn open(path: &Path) -> Result<Plugin, objsys::OpenError> {
    // SAFETY: these are this workspace's own plugins.
    unsafe { Plugin::open(path) }
}

/// The number of executable mappings according to the kernel, to check the registry's own count.
/// Only Linux gives it.
fn executable_mappings() -> Option<usize> {
    let maps = fs::read_to_string("/proc/self/maps").ok()?;
    Some(maps.lines().filter(|line| line.contains(" r-xp ")).count())
}
