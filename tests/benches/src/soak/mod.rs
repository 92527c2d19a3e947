//! A long run of calls, swaps, unloads and thread exits, with exact accounts.

mod callers;

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use objsys::{CallError, Registry};

use crate::report::{Report, figure};
use crate::{sys, workload};
use callers::{Calls, Objects, STEPS};

const PATIENCE: Duration = Duration::from_secs(60);
const CHECKPOINTS: u32 = 10;
const NAMES: [&str; 4] = ["ledger", "exclusive", "stored", "stateless"];

#[derive(clap::Args)]
pub struct Settings {
    /// How long to run.
    #[arg(long, default_value_t = 1.0)]
    minutes: f64,
    /// The path that calls take.
    #[arg(long, value_parser = ["tuned", "portable"], default_value = "tuned")]
    path: String,
}

/// A thread that outlives every object that it calls.
struct Caller {
    objects: Sender<Objects>,
    calls: Receiver<Result<Calls, CallError>>,
}

impl Caller {
    fn start(step: callers::Step) -> Self {
        let ((objects, work), (done, calls)) = (mpsc::channel(), mpsc::channel());
        thread::spawn(move || {
            let mut results = work.iter().map(|objects| callers::until_unloaded(step, &objects));
            results.try_for_each(|result| done.send(result).ok())
        });
        Self { objects, calls }
    }
}

struct Soak {
    registry: Registry,
    builds: [PathBuf; 2],
    callers: [Caller; STEPS.len()],
    calls: Calls,
    swaps_with_state: u64,
    swaps_without: u64,
    unloads: u64,
}

impl Soak {
    /// Loads the objects, swaps them and unloads them, all under load.
    fn cycle(&mut self) -> Result<()> {
        let registry = &self.registry;
        let open = || workload::open(&self.builds[fastrand::usize(..2)]);
        let objects = Objects {
            ledger: registry.load("ledger", open()?)?,
            exclusive: registry.load("exclusive", open()?)?,
            stored: registry.load("stored", open()?)?,
            stateless: registry.load("stateless", open()?)?,
        };
        for caller in &self.callers {
            ensure!(caller.objects.send(objects.clone()).is_ok(), "a caller panicked");
        }
        for _ in 0..fastrand::u32(1..60) {
            let name = NAMES[fastrand::usize(..NAMES.len())];
            match registry.swap(name, open()?)?.states_carried {
                0 => self.swaps_without += 1,
                _ => self.swaps_with_state += 1,
            }
        }
        for retirement in NAMES.map(|name| registry.unload(name)) {
            retirement?.wait(PATIENCE)?;
            self.unloads += 1;
        }
        let mut calls = Calls::default();
        for caller in &self.callers {
            calls += caller.calls.recv_timeout(PATIENCE)??;
        }
        ensure!(calls.are_exact(), "a call was lost, ran twice or gave a wrong result");
        self.calls += calls;
        Ok(())
    }

    fn totals(&self) -> Vec<Vec<String>> {
        let totals = [
            ("Short calls", self.calls.short),
            ("Blocking calls", self.calls.blocking),
            ("Async calls", self.calls.awaited),
            ("Async calls cancelled", self.calls.cancelled),
            ("Threads that called and exited", self.calls.thread_exits),
            ("Swaps with state", self.swaps_with_state),
            ("Swaps without state", self.swaps_without),
            ("Unloads", self.unloads),
        ];
        totals.map(|(what, count)| vec![what.into(), grouped(count)]).into()
    }
}

fn grouped(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

pub fn run(Settings { minutes, path }: &Settings, hardware: &str) -> Result<Report> {
    let length = Duration::try_from_secs_f64(minutes * 60.0)?;
    let registry = Registry::builder().portable(path == "portable").build();
    ensure!(registry.path().to_string() == *path, "this machine has no {path} path");
    let unoptimised = plugin_builder::Cargo::new("workload").rustc_args(&["-Copt-level=0"]);
    let mut soak = Soak {
        registry,
        builds: [unoptimised.build(), workload::file()],
        callers: STEPS.map(Caller::start),
        calls: Calls::default(),
        swaps_with_state: 0,
        swaps_without: 0,
        unloads: 0,
    };
    let (name, title) = (format!("soak-{path}"), format!("A soak on the {path} path"));
    let arguments = format!("soak --minutes {minutes} --path {path}");
    let mut report = Report::new(&name, &title, &arguments, hardware);

    let at_start = (sys::mappings()?.1, sys::descriptors()?);
    let (start, mut rows) = (Instant::now(), Vec::new());
    for checkpoint in 1..=CHECKPOINTS {
        while start.elapsed() < length * checkpoint / CHECKPOINTS {
            soak.cycle()?;
        }
        let ((mappings, code), descriptors) = (sys::mappings()?, sys::descriptors()?);
        let heap = sys::heap_in_use();
        let row = [
            figure(start.elapsed().as_secs_f64() / 60.0),
            grouped(soak.swaps_with_state + soak.swaps_without),
            format!("{mappings} ({code})"),
            descriptors.to_string(),
            figure(heap / 1e3) + " kB",
            figure(sys::resident_memory()? / 1e6) + " MB",
        ];
        eprintln!("{checkpoint} of {CHECKPOINTS}: {}", row.join(" | "));
        rows.push(row.into());
        ensure!((code, descriptors) == at_start, "code is left mapped, or a descriptor open");
    }

    report.section(
        "Totals",
        "Seven threads call four objects: one with no state, one with atomic state, one whose methods \
         take `&mut self`, and one whose state is in stores. Each is swapped between fresh copies \
         of two builds and unloaded under load, over and over. The run stops at a call that fails, is lost or runs \
         twice, and at a swap or an unload that fails. None did.",
    );
    report.table(&["What", "How many"], &soak.totals());
    report.section("Resources", "Each row is taken after an unload. The run stops if the mappings of code or the descriptors \
         are not as they were at the start. The heap grows by what each version's statics own, \
         since those are never dropped: here its `tracing` dispatcher, and a handle for each live \
         thread on which it called `thread::current()`.");
    let header = ["Minutes", "Swaps", "Mappings (of code)", "Descriptors", "Heap", "Resident"];
    report.table(&header, &rows);
    Ok(report)
}
