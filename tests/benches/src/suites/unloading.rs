//! What it costs to open a plugin, and what ten thousand swaps leave behind.

#[path = "../../../fixtures/careless/src/habits.rs"]
mod habits;

use std::fs;
use std::path::Path;
use std::sync::{LazyLock, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use counter::Counter;
use objsys::{Plugin, Registry};
use plugin_builder::Cargo;

use super::Suite;
use crate::measure::{in_turn, time};
use crate::report::{Report, Target, duration, figure, ratio};
use crate::sys::{self, Resources};
use habits::{Habits, Signals};

pub const SUITE: Suite = Suite { name: "unloading", title: "Opening and unloading", run };

const SWAPS: u32 = 10_000;
const WARM_UP: u32 = 200;
const POOL_THREADS: usize = 8;
const GROWTH_TARGET: f64 = 4096.0;

fn open(path: &Path) -> Plugin {
    // SAFETY: it is one of the project's own plugins.
    unsafe { Plugin::open(path) }.expect("the plugin was just built")
}

fn open_and_load(registry: &Registry, path: &Path) -> f64 {
    let taken = time(|| drop(registry.load::<dyn Counter>("counter", open(path)).unwrap()));
    registry.unload("counter").unwrap().wait(Duration::from_secs(60)).unwrap();
    taken
}

fn copy_and_dlopen(path: &Path, copy: &Path) -> f64 {
    use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};
    let mut library = None;
    let taken = time(|| {
        fs::copy(path, copy).unwrap();
        // SAFETY: it is one of the project's own plugins.
        library = Some(unsafe { Library::open(Some(copy), RTLD_NOW | RTLD_LOCAL) }.unwrap());
    });
    drop(library);
    fs::remove_file(copy).unwrap();
    taken
}

fn opening(report: &mut Report) -> Result<()> {
    report.section(
        "Opening a plugin",
        "`Plugin::open` and `Registry::load`, against `fs::copy` to the temporary folder and \
         `dlopen`. Medians of 300, with the file in the page cache.",
    );
    let (registry, folder) = (Registry::new(), tempfile::tempdir()?);
    let copy = folder.path().join("copy.so");
    let mut rows = Vec::new();
    for (profile, release) in [("release", true), ("debug", false)] {
        let path = Cargo::new("tally-v1").release(release).build();
        let times =
            in_turn(300, &[&|| open_and_load(&registry, &path), &|| copy_and_dlopen(&path, &copy)]);
        rows.push(vec![
            format!("{profile}, {} MB", figure(fs::metadata(&path)?.len() as f64 / 1e6)),
            duration(times[0]),
            duration(times[1]),
            ratio(times[0] / times[1]),
            Target::AtMost(2.0).judge(times[0] / times[1]),
        ]);
    }
    report.table(&["Plugin", "objsys", "Copy and `dlopen`", "Ratio", "Target"], &rows);
    Ok(())
}

/// The process's resources after the warm-up, and after the swaps.
fn swap_under_a_pool(path: &Path) -> Result<[Resources; 2]> {
    static SIGNALS: LazyLock<Signals> = LazyLock::new(Signals::default);
    let registry = Registry::new();
    let subject = registry.load::<dyn Habits>("subject", open(path))?;
    thread::scope(|scope| {
        let start = |_| {
            let ((order, orders), (done, is_done)) = (mpsc::channel(), mpsc::channel());
            let subject = &subject;
            scope.spawn(move || {
                for () in orders {
                    let used = subject.use_thread_local(&raw const *SIGNALS as u64);
                    done.send(used.and_then(|()| subject.print_thread())).unwrap();
                }
            });
            (order, is_done)
        };
        let pool: Vec<_> = (0..POOL_THREADS).map(start).collect();
        let after = |swaps| -> Result<Resources> {
            for _ in 0..swaps {
                registry.swap("subject", open(path))?;
                pool.iter().try_for_each(|(order, _)| order.send(()))?;
                for (_, is_done) in &pool {
                    is_done.recv()??;
                }
            }
            // Long enough for the reclaimer to finish, and for its idle threads to end.
            thread::sleep(Duration::from_secs(3));
            ensure!(registry.status().retired.is_empty(), "old versions are still mapped");
            Resources::now()
        };
        Ok([after(WARM_UP)?, after(SWAPS)?])
    })
}

fn soak(report: &mut Report) -> Result<()> {
    report.section(
        "Ten thousand swaps",
        &format!(
            "After each swap, {POOL_THREADS} pool threads call the new version, which fills a 16 KiB \
             thread-local buffer and prints `thread::current()`. The first reading follows {WARM_UP} \
             swaps. Anonymous mappings include the stacks and heaps that the C library keeps for reuse."
        ),
    );
    let path = plugin_builder::rust("careless");
    let [before, after] = sys::without_stdout(|| swap_under_a_pool(&path))??;
    let count = |name: &str, of: fn(&Resources) -> usize| {
        vec![name.into(), of(&before).to_string(), of(&after).to_string()]
    };
    let size = |name: &str, of: fn(&Resources) -> f64| {
        vec![name.into(), figure(of(&before) / 1e6) + " MB", figure(of(&after) / 1e6) + " MB"]
    };
    report.table(
        &["Resource", "Before", "After"],
        &[
            count("Mappings of files", |it| it.file_mappings),
            count("Anonymous mappings", |it| it.anonymous_mappings),
            count("Descriptors", |it| it.descriptors),
            count("Free pthread keys", |it| it.free_keys),
            size("Resident memory", |it| it.resident),
        ],
    );
    let growth = (after.resident - before.resident) / f64::from(SWAPS);
    let verdict = if growth <= GROWTH_TARGET { "met" } else { "**missed**" };
    let row = vec![figure(growth / 1024.0) + " KiB", format!("at most 4 KiB: {verdict}")];
    report.table(&["Resident memory gained in a swap", "Target"], &[row]);
    Ok(())
}

fn run(report: &mut Report) -> Result<()> {
    opening(report)?;
    soak(report)
}
