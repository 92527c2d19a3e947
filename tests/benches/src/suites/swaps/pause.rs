//! How long a swap holds callers up, by their own clocks.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossbeam_utils::CachePadded;
use objsys::{Registry, SwapOptions};

use super::reload::Reloader;
use crate::measure::{percentile, under_load};
use crate::report::{Report, Target, duration, ratio};
use crate::workload::{self, Ledger};

const WAYS: [&str; 4] = [
    "swap with state",
    "reload under a `RwLock`",
    "swap without state",
    "nothing, for as long as a swap takes",
];
/// The ways take turns, with this many samples in each.
const TURN: usize = 25;

/// The longest silences since they were last taken, in nanoseconds.
struct Silences {
    epoch: Instant,
    last_call: CachePadded<AtomicU64>,
    of_all: CachePadded<AtomicU64>,
    of_one: CachePadded<AtomicU64>,
}

impl Silences {
    fn new() -> Self {
        let [last_call, of_all, of_one] = Default::default();
        let epoch = Instant::now();
        Self { epoch, last_call, of_all, of_one }
    }

    fn now(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }

    fn call_ended(&self) {
        thread_local!(static MY_LAST_CALL: Cell<u64> = const { Cell::new(u64::MAX) });
        let now = self.now();
        let note = |longest: &AtomicU64, last| {
            if now.saturating_sub(last) > longest.load(Relaxed) {
                longest.fetch_max(now - last, Relaxed);
            }
        };
        note(&self.of_one, MY_LAST_CALL.replace(now));
        note(&self.of_all, self.last_call.load(Relaxed));
        self.last_call.fetch_max(now, Relaxed);
    }

    /// Of all callers at once and of any one, from the start of `change` to the first call after it.
    fn during(&self, change: impl FnOnce()) -> [f64; 2] {
        let take = || [&self.of_all, &self.of_one].map(|it| it.swap(0, Relaxed) as f64);
        let next_call = || {
            let now = self.now();
            while self.last_call.load(Relaxed) <= now {
                std::hint::spin_loop();
            }
        };
        next_call();
        take();
        change();
        next_call();
        take()
    }
}

#[derive(Default)]
struct Samples {
    of_all: Vec<f64>,
    of_one: Vec<f64>,
    reported: Vec<f64>,
}

/// No round of turns begins after `length`.
fn sample(callers: usize, length: Duration) -> Result<[Samples; 4]> {
    let (registry, file) = (Registry::new(), workload::file());
    let kept = registry.load::<dyn Ledger>("kept", workload::open(&file)?)?;
    let discarded = registry.load::<dyn Ledger>("discarded", workload::open(&file)?)?;
    let reloader = Reloader::new(file.clone())?;
    let (way, silences) = (CachePadded::new(AtomicUsize::new(0)), Silences::new());
    let call = || {
        match way.load(Relaxed) {
            1 => reloader.add(),
            2 => discarded.add().unwrap(),
            _ => kept.add().unwrap(),
        };
        silences.call_ended();
        1
    };
    let (keep, discard) = (SwapOptions::new(), SwapOptions::new().discard_state(true));
    under_load(callers, call, |_| {
        let mut samples: [Samples; 4] = Default::default();
        let mut last_swap = Duration::ZERO;
        let rounds = (0..).take_while(|_| silences.epoch.elapsed() < length);
        for turn in rounds.flat_map(|_: u32| 0..WAYS.len() * TURN).map(|it| it / TURN) {
            way.store(turn, Relaxed);
            let fresh = matches!(turn, 0 | 2).then(|| workload::open(&file)).transpose()?;
            // The callers get going again, and the last version is closed.
            thread::sleep(Duration::from_millis(1));
            let mut outcome = Ok(None);
            let swap = |name, options| {
                let swap = |plugin| registry.swap_with(name, plugin, options);
                Ok(fresh.as_ref().map(swap).transpose()?)
            };
            let [of_all, of_one] = silences.during(|| match turn {
                0 => outcome = swap("kept", &keep),
                1 => outcome = reloader.reload().map(|()| None),
                2 => outcome = swap("discarded", &discard),
                _ => spin_for(last_swap),
            });
            samples[turn].of_all.push(of_all);
            samples[turn].of_one.push(of_one);
            if let Some(report) = outcome? {
                samples[turn].reported.push(report.paused.as_nanos() as f64);
                ensure!(report.states_carried == usize::from(turn == 0));
                last_swap = if turn == 0 { report.total() } else { last_swap };
            }
        }
        Ok(samples)
    })
}

fn spin_for(time: Duration) {
    let start = Instant::now();
    while start.elapsed() < time {
        std::hint::spin_loop();
    }
}

pub fn run(report: &mut Report) -> Result<()> {
    report.section(
        "The pause",
        "Callers add to a counter flat out, and read the clock after each call. For each change, \
         the *gap* is the longest time in which no call ended, and the *wait* is the longest time \
         between two calls of one caller. With more callers than CPUs, a wait is mostly for a CPU, \
         as the last row shows. Cells give the median and the 99th percentile.\n\n\
         Each change is to a fresh copy of the same library, with eight bytes of state. A swap's \
         copy is opened before it and closed after it, with no caller held. A reload closes, opens \
         and restores while it holds the lock. The registry's background threads share the CPU of \
         the thread that makes the changes.",
    );
    let mut targets = Vec::new();
    for (callers, seconds, who) in [(1, 8, "One caller"), (8, 22, "Eight callers")] {
        let mut samples = sample(callers, Duration::from_secs(seconds))?;
        let cell = |samples: &mut Vec<f64>| match samples.len() {
            0 => "–".into(),
            _ => [50, 99].map(|it| duration(percentile(samples, it))).join(", "),
        };
        let row = |(way, it): (&str, &mut Samples)| {
            vec![way.into(), cell(&mut it.of_all), cell(&mut it.of_one), cell(&mut it.reported)]
        };
        let rows: Vec<_> = WAYS.into_iter().zip(&mut samples).map(row).collect();
        let heading = format!("{who}, {} changes", samples[0].of_all.len());
        report.table(&[&heading, "Gap", "Wait", "`SwapReport::paused`"], &rows);

        let [swap, reload, stateless, nothing] = &mut samples;
        let noise = percentile(&mut nothing.of_all, 99) / percentile(&mut reload.of_all, 99);
        let what = "The machine's own gap against a reload's, 99th percentile";
        report.table(&["Ratio", "Measured"], &[vec![what.into(), ratio(noise)]]);
        ensure!(
            stateless.reported.iter().all(|&pause| pause == 0.0),
            "a swap without state held callers back"
        );
        for (what, ours) in [("gap", &mut swap.of_all), ("reported pause", &mut swap.reported)] {
            let ratio = percentile(ours, 99) / percentile(&mut reload.of_all, 99);
            let what = format!("{who}: a swap's {what} against a reload's gap, 99th percentile");
            targets.push((what, ratio, Target::AtMost(0.1)));
        }
    }
    report.targets(targets);
    Ok(())
}
