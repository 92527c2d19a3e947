//! What a plugin with `free_leftovers` leaves behind, and what its allocations cost.

#[path = "../../../fixtures/hoarder/src/interface.rs"]
mod interface;

use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use objsys::{AdoptedLibrary, OpenOptions, Plugin, Registry};
use plugin_builder::Cargo;

use super::Suite;
use crate::measure::{in_turn, median, on_threads, time};
use crate::report::{Report, Target, duration, figure, ratio};
use crate::sys::Resources;
use interface::Hoard;

pub const SUITE: Suite = Suite { name: "leftovers", title: "What versions leave behind", run };

const SWAPS: u32 = 2000;
/// Without the option, this many swaps already leave a large part of a process's descriptors.
const SWAPS_WITHOUT: u32 = 100;
const WARM_UP: u32 = 50;
const GROWTH_TARGET: f64 = 4096.0;
const RUNS: usize = 5;
const ALLOCATIONS: u64 = 100_000;

fn hoarder(features: &str) -> PathBuf {
    Cargo::new("hoarder").args(&["--features", features]).build()
}

type Allocate = extern "C" fn(u64);

fn allocations(report: &mut Report, path: &Path) -> Result<()> {
    report.section(
        "Allocations in a plugin",
        &format!(
            "One file, loaded by plain `dlopen`, by objsys, which counts its heap, and by objsys with \
             `free_leftovers`. Times are for one allocation and its release. Each ratio is to \
             `dlopen`, and is the median of {RUNS} runs, with their range. In a run the three take 20 turns each."
        ),
    );
    // SAFETY: it is one of the project's own plugins.
    let (plain, counted, freed) = unsafe {
        let freeing = OpenOptions::new().free_leftovers(true);
        (
            libloading::Library::new(path)?,
            AdoptedLibrary::open(path)?,
            AdoptedLibrary::open_with(path, &freeing)?,
        )
    };
    let mut rows = Vec::new();
    for (name, work) in
        [("allocate_maps", "Maps of short strings"), ("allocate_boxes", "One box, over and over")]
    {
        // SAFETY: that is its type, and the libraries outlive its use.
        let functions: [Allocate; 3] =
            unsafe { [*plain.get(name.as_bytes())?, counted.symbol(name)?, freed.symbol(name)?] };
        for threads in [1, 2] {
            let [first, second, third] = functions.map(|allocate| {
                move || on_threads(threads, |_| time(|| allocate(ALLOCATIONS))) / ALLOCATIONS as f64
            });
            let runs: Vec<_> = (0..RUNS).map(|_| in_turn(20, &[&first, &second, &third])).collect();
            let ratios = |index: usize| {
                let mut all: Vec<_> = runs.iter().map(|run| run[index] / run[0]).collect();
                let middle = median(&mut all);
                (
                    middle,
                    format!("{} ({} to {})", ratio(middle), figure(all[0]), figure(all[RUNS - 1])),
                )
            };
            let ((_, counting), (cost, freeing)) = (ratios(1), ratios(2));
            let base = duration(median(&mut Vec::from_iter(runs.iter().map(|run| run[0]))));
            let verdict = Target::AtMost(1.2).judge(cost);
            rows.push(vec![work.into(), threads.to_string(), base, counting, freeing, verdict]);
        }
    }
    report.table(
        &["Work", "Threads", "`dlopen`", "Counted", "With `free_leftovers`", "Target"],
        &rows,
    );
    Ok(())
}

/// The resident bytes, descriptors and mappings of files that each of `swaps` swaps leaves.
fn growth(path: &Path, swaps: u32) -> Result<[f64; 3]> {
    // SAFETY: it is one of the project's own plugins.
    let open = || unsafe { Plugin::open(path) };
    let registry = Registry::new();
    let subject = registry.load::<dyn Hoard>("subject", open()?)?;
    let after = |swaps| -> Result<Resources> {
        for _ in 0..swaps {
            registry.swap("subject", open()?)?;
            ensure!(
                subject.serve()? && !subject.backtrace()?.is_empty(),
                "the plugin did not work"
            );
        }
        // Long enough for the workers to finish, and for the idle ones to end.
        thread::sleep(Duration::from_secs(3));
        ensure!(registry.status().retired.is_empty(), "old versions are still mapped");
        Resources::now()
    };
    let (before, after) = (after(WARM_UP)?, after(swaps)?);
    let amounts = |it: &Resources| [it.resident, it.descriptors as f64, it.file_mappings as f64];
    let (before, after) = (amounts(&before), amounts(&after));
    Ok(std::array::from_fn(|index| (after[index] - before[index]) / f64::from(swaps)))
}

fn swaps(report: &mut Report, opted_in: &Path, plain: &Path) -> Result<()> {
    report.section(
        "Swaps of a plugin with tokio, regex and rand",
        &format!(
            "Each version starts a tokio runtime with its `signal` feature, matches a random number \
             with a regular expression in a static, and formats a backtrace. The amounts are for each \
             swap, after {WARM_UP} to warm up."
        ),
    );
    let mut rows = Vec::new();
    for (path, count, name) in [(opted_in, SWAPS, "With"), (plain, SWAPS_WITHOUT, "Without")] {
        let [resident, descriptors, mappings] = growth(path, count)?;
        let verdict = if resident <= GROWTH_TARGET { "met" } else { "**missed**" };
        rows.push(vec![
            format!("{name} `free_leftovers`"),
            count.to_string(),
            figure(descriptors),
            figure(mappings),
            figure(resident / 1024.0) + " KiB",
            if path == opted_in { format!("at most 4 KiB: {verdict}") } else { String::new() },
        ]);
    }
    report.table(
        &["Plugin", "Swaps", "Descriptors", "Mappings of files", "Resident memory", "Target"],
        &rows,
    );
    Ok(())
}

fn run(report: &mut Report) -> Result<()> {
    let (opted_in, plain) = (hoarder("service,free-leftovers"), hoarder("service"));
    allocations(report, &plain)?;
    swaps(report, &opted_in, &plain)
}
