//! Deferred drops: their rate beside crossbeam-epoch's, and the memory that a flood takes.

use std::hint::black_box;
use std::thread;

use anyhow::Result;
use generations::Domain;

use super::Suite;
use crate::measure::{Probe, Runs, in_fresh_process, runs_in_turn, time};
use crate::report::{Report, Target, duration, figure, ratio};
use crate::sys;

pub const SUITE: Suite = Suite { name: "defer", title: "Deferred drops", run };

pub const PEAK_MEMORY: Probe = Probe {
    name: "defer-peak-memory",
    run: |drops| {
        generations(&Domain::new(), 1, drops, boxed);
        sys::peak_memory()
    },
};

fn boxed() -> Box<[u64; 8]> {
    black_box(Box::new([1; 8]))
}

/// A value whose drop does next to nothing, so that only the deferring is timed.
struct Word(u64);

impl Drop for Word {
    fn drop(&mut self) {
        black_box(self.0);
    }
}

/// Shares `drops` among `threads`, which are not pinned, since a reclaimer needs room too.
fn produce(threads: u64, drops: u64, producer: impl Fn(u64) + Sync) {
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| producer(drops / threads));
        }
    });
}

fn generations<T: Send + 'static>(
    domain: &Domain,
    threads: u64,
    drops: u64,
    garbage: impl Fn() -> T + Sync,
) {
    produce(threads, drops, |drops| {
        for _ in 0..drops {
            let garbage = garbage();
            domain.defer(move || drop(garbage));
        }
    });
    domain.barrier();
}

fn crossbeam<T: Send + 'static>(threads: u64, drops: u64, garbage: impl Fn() -> T + Sync) {
    // Dropping the collector runs what is left, as the barrier does.
    let collector = crossbeam_epoch::Collector::new();
    produce(threads, drops, |drops| {
        let handle = collector.register();
        for _ in 0..drops {
            let garbage = garbage();
            handle.pin().defer(move || drop(garbage));
        }
    });
}

const DROPS: u64 = 1_000_000;

/// Threads that `work` starts inherit its pinning.
fn on_one_cpu<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    let pinned = || {
        sys::pin(0);
        work()
    };
    thread::scope(|scope| scope.spawn(pinned).join().unwrap())
}

fn compare<T: Send + 'static>(
    name: &str,
    threads: u64,
    garbage: impl Fn() -> T + Sync,
) -> Vec<String> {
    let domain = Domain::new();
    let ours = || time(|| generations(&domain, threads, DROPS, &garbage)) / DROPS as f64;
    let theirs = || time(|| crossbeam(threads, DROPS, &garbage)) / DROPS as f64;
    let [ours, theirs] = runs_in_turn(15, [&ours, &theirs]);
    let speedup = theirs.over(&ours);
    vec![
        name.into(),
        threads.to_string(),
        ours.show(duration),
        theirs.show(duration),
        speedup.show(ratio),
        Target::AtLeast(1.0).judge(speedup.median()),
    ]
}

/// How much the heap grows for each box whose drop is deferred, while a guard keeps them queued.
/// The boxes are made first, so that they are not counted.
fn bytes_for_each(defer: impl Fn(usize, Box<u64>)) -> f64 {
    const BOXES: usize = 200_000;
    let mut boxes: Vec<_> = (0..BOXES).map(|_| Box::new(1)).collect();
    let before = sys::heap_in_use();
    boxes.drain(..).enumerate().for_each(|(index, garbage)| defer(index, garbage));
    (sys::heap_in_use() - before) / BOXES as f64
}

/// With `mixed`, callbacks of two types take turns.
fn our_record(mixed: bool) -> f64 {
    let domain = Domain::builder().backlog(usize::MAX).build();
    let guard = domain.enter();
    let bytes = bytes_for_each(|index, garbage| {
        if mixed && index % 2 == 0 {
            domain.defer(move || drop(black_box(garbage)));
        } else {
            domain.defer(move || drop(garbage));
        }
    });
    drop(guard);
    domain.barrier();
    bytes
}

fn crossbeams_record() -> f64 {
    let handle = crossbeam_epoch::Collector::new().register();
    let guard = handle.pin();
    bytes_for_each(|_, garbage| guard.defer(move || drop(garbage)))
}

fn records(report: &mut Report) {
    report.section(
        "Bytes for each record",
        "How much the heap grows for each deferred drop of a box, without the box itself. This \
         includes the batches' own headers and lists, so a target is met within a twentieth.",
    );
    let [run, mixed, theirs] =
        runs_in_turn(5, [&|| our_record(false), &|| our_record(true), &crossbeams_record]);
    let rows = [("all of one type", run, 8.0), ("two types in turn", mixed, 16.0)].map(
        |(name, ours, bytes)| {
            let verdict = Target::AtMost(1.05).judge(ours.median() / bytes);
            vec![
                name.into(),
                ours.show(figure),
                theirs.show(figure),
                format!("{bytes} bytes, {verdict}"),
            ]
        },
    );
    report.table(&["Callbacks", "generations", "crossbeam-epoch", "Target"], &rows);
}

fn run(report: &mut Report) -> Result<()> {
    report.section(
        "Rate",
        "Threads make a million values and defer dropping each. A figure is the elapsed time for \
         each value, until all are dropped: the median of 15 runs, and their range. The \
         boxes come from glibc's `malloc`.",
    );
    let rows = [
        compare("a word", 1, || Word(black_box(1))),
        compare("a word", 2, || Word(black_box(1))),
        compare("a 64-byte box", 1, boxed),
        compare("a 64-byte box", 2, boxed),
        on_one_cpu(|| compare("a 64-byte box, all on one CPU", 1, boxed)),
    ];
    report.table(
        &["Value", "Producers", "generations", "crossbeam-epoch", "Speed-up", "Target"],
        &rows,
    );
    report.text(
        "crossbeam-epoch runs destructors on the producers' own stacks, and generations only on its \
         reclaimer. When that has a CPU to itself, each box travels to that CPU's cache to be freed, \
         and back to be reused. The last row shows the same work without that journey.",
    );

    records(report);

    report.section(
        "Peak memory",
        "The flood of boxes from one thread, in a new process, with the default backlog of 16,384. \
         \"Level\" is taken to mean within a quarter.",
    );
    let mut rows = Vec::new();
    let mut first = None;
    for millions in [1, 3, 10] {
        let peaks = (0..5).map(|_| in_fresh_process(&PEAK_MEMORY, millions * DROPS));
        let peak = peaks.collect::<Result<Runs>>()?;
        let growth = peak.median() / *first.get_or_insert(peak.median());
        let verdict =
            if millions == 1 { String::new() } else { Target::AtMost(1.25).judge(growth) };
        rows.push(vec![
            format!("{millions} million"),
            peak.show(|bytes| figure(bytes / 1e6) + " MB"),
            ratio(growth),
            verdict,
        ]);
    }
    report.table(&["Drops", "Peak resident memory", "Growth", "Target"], &rows);
    Ok(())
}
