//! How long a grace period takes, and what it costs the readers.

use std::ffi::c_void;
use std::hint::black_box;
use std::sync::{Barrier, RwLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use generations::{Builder, Cell, Domain};

use super::Suite;
use crate::measure::{Load, Runs, each_in_turn, runs_in_turn, time, under_load};
use crate::plot::{Plot, Shape};
use crate::report::{Report, Target, duration, figure, ratio};
use crate::urcu::{Callee, Urcu};

pub const SUITE: Suite = Suite { name: "grace", title: "Grace periods", run };

/// Calls that a busy reader makes between looks at its stop flag.
const BATCH: u64 = 2_000;

extern "C" fn trivial(_: *const c_void, n: u64) -> u64 {
    n + 1
}

const CALLEE: Callee = Callee { function: trivial, this: std::ptr::null() };

trait Flavour: Sync {
    /// Makes trivial calls, each in a guard of its own, and returns how many.
    fn read(&self) -> u64;
    fn synchronize(&self);
}

impl Flavour for Cell<Callee> {
    fn read(&self) -> u64 {
        for _ in 0..BATCH {
            let guard = self.domain().enter();
            let callee = Cell::read(self, &guard);
            // SAFETY: it is `trivial`.
            unsafe { (callee.function)(callee.this, 1) };
        }
        BATCH
    }

    fn synchronize(&self) {
        self.domain().synchronize();
    }
}

impl Flavour for &'static Urcu {
    fn read(&self) -> u64 {
        // SAFETY: it is `trivial`.
        unsafe { self.call(&CALLEE, 1, BATCH) };
        BATCH
    }

    fn synchronize(&self) {
        Urcu::synchronize(self);
    }
}

fn generations(builder: Builder) -> Cell<Callee> {
    Cell::new(&builder.build(), black_box(CALLEE))
}

fn with_readers<R: Send>(
    flavour: &dyn Flavour,
    readers: usize,
    work: impl FnOnce(&Load) -> R + Send,
) -> R {
    under_load(
        readers,
        || flavour.read(),
        |load| {
            flavour.read(); // The waiter has been a reader too.
            work(load)
        },
    )
}

/// The mean of `count` grace periods. A pause between them lets readers be preempted afresh.
fn grace_period(flavour: &dyn Flavour, readers: usize, count: u32, pause: Duration) -> f64 {
    with_readers(flavour, readers, |_| {
        let one = |_| {
            if !pause.is_zero() {
                thread::sleep(pause);
            }
            time(|| flavour.synchronize())
        };
        (0..count).map(one).sum::<f64>() / f64::from(count)
    })
}

fn run(report: &mut Report) -> Result<()> {
    let urcu = Urcu::get()?;
    latency(report, urcu);
    cost_of_yielding(report);
    idle_threads(report, urcu)?;
    stall(report);
    Ok(())
}

fn latency(report: &mut Report, urcu: &'static Urcu) {
    report.section(
        "With busy readers",
        "Each reader makes trivial calls flat out, each in its own guard. A figure is the median of \
         several means, with their range. With 8 readers the waiter sleeps 20 ms before each \
         grace period, so that readers are preempted inside guards. liburcu is the memb flavour, \
         with its read side inlined.",
    );
    let names = ["generations", "without yielding", "portable path", "liburcu"];
    let builder = Domain::builder;
    let flavours: [&dyn Flavour; 4] = [
        &generations(builder()),
        &generations(builder().yielding(false)),
        &generations(builder().portable(true)),
        &urcu,
    ];
    let mut rows = Vec::new();
    for (readers, rounds, count, pause, target) in
        [(0, 51, 2_000, 0, 1.0), (1, 51, 1_000, 0, 1.0), (8, 9, 6, 20, 100.0)]
    {
        let pause = Duration::from_millis(pause);
        let contenders =
            flavours.map(|flavour| move || grace_period(flavour, readers, count, pause));
        let times = each_in_turn(rounds, &contenders.each_ref().map(|contender| contender as _));
        let speedup = times[3].over(&times[0]);
        let mut row = vec![readers.to_string()];
        row.extend(times.iter().map(|time| time.show(duration)));
        row.extend([speedup.show(ratio), Target::AtLeast(target).judge(speedup.median())]);
        rows.push(row);
        if readers == 8 {
            let bars = names
                .iter()
                .zip(times)
                .map(|(&name, time)| (name.into(), time.median() / 1e3))
                .collect();
            let title = "A grace period with 8 busy readers".into();
            report.plot("preempted", Plot { title, shape: Shape::Bars { unit: "µs", bars } });
        }
    }
    report.table(&[&["Readers"], &names[..], &["Speed-up on liburcu", "Target"]].concat(), &rows);
}

fn cost_of_yielding(report: &mut Report) {
    report.section(
        "What yielding costs the readers",
        "The rate of 8 busy readers, against their rate with no waiter. Without yielding, rounds \
         are too slow to keep up with the waiter, so fewer are made.",
    );
    let mut rows = Vec::new();
    for (waiter, pause) in
        [("sleeps 10 ms between rounds", 10_000), ("sleeps 1 ms", 1_000), ("never sleeps", 0)]
    {
        let mut row = vec![waiter.to_string()];
        for yielding in [true, false] {
            let flavour = generations(Domain::builder().yielding(yielding));
            let (window, rounds) = (Duration::from_millis(100), 5);
            let wait_in_a_loop = || {
                let start = Instant::now();
                while start.elapsed() < window {
                    flavour.synchronize();
                    thread::sleep(Duration::from_micros(pause));
                }
            };
            let [alone, disturbed] = with_readers(&flavour, 8, |load| {
                runs_in_turn(
                    rounds,
                    [&|| load.rate_during(|| thread::sleep(window)), &|| {
                        load.rate_during(wait_in_a_loop)
                    }],
                )
            });
            let per_second = flavour.domain().stats().rounds as f64
                / (window.as_secs_f64() * (rounds + 1) as f64);
            row.extend([disturbed.over(&alone).show(ratio), format!("{per_second:.0}")]);
        }
        rows.push(row);
    }
    report.table(
        &[
            "The waiter",
            "Readers' rate",
            "Rounds a second",
            "Rate without yielding",
            "Rounds a second",
        ],
        &rows,
    );
}

/// Runs `work` while `count` threads that have each read once are asleep.
fn with_idle_threads(
    flavour: &dyn Flavour,
    count: usize,
    work: impl FnOnce() -> Runs,
) -> std::io::Result<Runs> {
    let (gate, has_read) = (RwLock::new(()), Barrier::new(2));
    thread::scope(|scope| {
        let _closed = gate.write();
        for _ in 0..count {
            thread::Builder::new().stack_size(64 << 10).spawn_scoped(scope, || {
                flavour.read();
                has_read.wait();
                drop(gate.read());
            })?;
            has_read.wait();
        }
        Ok(work())
    })
}

fn idle_threads(report: &mut Report, urcu: &'static Urcu) -> Result<()> {
    report
        .section("With idle threads", "Threads that have read once and now sleep; no busy reader.");
    let ours = generations(Domain::builder());
    let mut rows = Vec::new();
    for (name, flavour, count, target) in [
        ("generations", &ours as &dyn Flavour, 2_000, Some(Target::AtMost(1.2))),
        ("liburcu", &urcu, 20, None),
    ] {
        let measure = |count| {
            each_in_turn(21, &[&|| grace_period(flavour, 0, count, Duration::ZERO)]).remove(0)
        };
        let before = measure(2_000);
        let crowded = with_idle_threads(flavour, 10_000, || measure(count))?;
        let after = measure(2_000);
        let alone = if before.median() < after.median() { before } else { after };
        let slowdown = crowded.over(&alone);
        let verdict = target.map_or(String::new(), |target| target.judge(slowdown.median()));
        rows.push(vec![
            name.into(),
            alone.show(duration),
            crowded.show(duration),
            slowdown.show(ratio),
            verdict,
        ]);
    }
    report.table(&["", "None", "10,000", "Slow-down", "Target"], &rows);
    Ok(())
}

fn stall(report: &mut Report) {
    report.section(
        "While one guard stalls a round",
        "Millions of calls a second by the other readers, over the first 100 ms of the stall.",
    );
    let flavour = generations(Domain::builder());
    let (domain, window) = (flavour.domain(), Duration::from_millis(100));
    let rows = [2, 8].map(|readers| {
        let [free, stalled] = with_readers(&flavour, readers, |load| {
            let stalled = || {
                let guard = domain.enter();
                let rate =
                    load.rate_during(|| assert!(domain.synchronize_timeout(window).is_err()));
                drop(guard);
                domain.synchronize();
                rate
            };
            runs_in_turn(7, [&|| load.rate_during(|| thread::sleep(window)), &stalled])
        });
        let kept = stalled.over(&free);
        vec![
            readers.to_string(),
            free.show(|rate| figure(rate / 1e6)),
            stalled.show(|rate| figure(rate / 1e6)),
            kept.show(ratio),
            Target::AtLeast(0.9).judge(kept.median()),
        ]
    });
    report.table(&["Readers", "No stall", "Stalled", "Rate kept", "Target"], &rows);
}
