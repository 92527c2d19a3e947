//! Timing. Contenders take turns, so that a change in the machine's speed touches all alike.

use std::process::Command;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossbeam_utils::CachePadded;

use crate::sys;

/// One figure, as several runs gave it.
#[derive(Clone)]
pub struct Runs(Vec<f64>);

impl FromIterator<f64> for Runs {
    fn from_iter<I: IntoIterator<Item = f64>>(figures: I) -> Self {
        Self(Vec::from_iter(figures))
    }
}

impl FromIterator<Duration> for Runs {
    /// In nanoseconds.
    fn from_iter<I: IntoIterator<Item = Duration>>(times: I) -> Self {
        times.into_iter().map(|time| time.as_nanos() as f64).collect()
    }
}

impl Runs {
    pub fn median(&self) -> f64 {
        median(&mut self.0.clone())
    }

    /// Each run's figure, divided by `peer`'s in the same run.
    pub fn over(&self, peer: &Self) -> Self {
        self.0.iter().zip(&peer.0).map(|(ours, theirs)| ours / theirs).collect()
    }

    /// The median, and then the range.
    pub fn show(&self, unit: impl Fn(f64) -> String) -> String {
        let [least, most] = [f64::min, f64::max].map(|pick| self.0.iter().copied().reduce(pick));
        let [least, most] = [least, most].map(|figure| unit(figure.expect("there was a run")));
        format!("{} ({least} to {most})", unit(self.median()))
    }
}

/// Takes one sample of each of `contenders`, `rounds` times over. One more round comes first, to
/// warm up, and each round starts with a different contender.
pub fn each_in_turn(rounds: usize, contenders: &[&dyn Fn() -> f64]) -> Vec<Runs> {
    let mut samples = vec![Vec::new(); contenders.len()];
    for round in 0..=rounds {
        for turn in 0..contenders.len() {
            let index = (round + turn) % contenders.len();
            samples[index].push(contenders[index]());
        }
    }
    samples.into_iter().map(|samples| samples.into_iter().skip(1).collect()).collect()
}

/// [`each_in_turn`], for a fixed number of contenders.
pub fn runs_in_turn<const N: usize>(rounds: usize, contenders: [&dyn Fn() -> f64; N]) -> [Runs; N] {
    let mut runs = each_in_turn(rounds, &contenders).into_iter();
    contenders.map(|_| runs.next().expect("one for each"))
}

/// The medians of [`each_in_turn`].
pub fn in_turn(rounds: usize, contenders: &[&dyn Fn() -> f64]) -> Vec<f64> {
    each_in_turn(rounds, contenders).iter().map(Runs::median).collect()
}

pub fn median(samples: &mut [f64]) -> f64 {
    percentile(samples, 50)
}

pub fn percentile(samples: &mut [f64], percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() * percent / 100]
}

/// The nanoseconds that `work` takes.
pub fn time(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_nanos() as f64
}

/// Starts `threads` threads together, each on its own CPU, and returns the mean of what `work`
/// returns on them. It is given the thread's number.
pub fn on_threads(threads: usize, work: impl Fn(usize) -> f64 + Sync) -> f64 {
    let start = Barrier::new(threads);
    let run = |index| {
        sys::pin(index);
        start.wait();
        work(index)
    };
    thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|index| scope.spawn(move || run(index))).collect();
        running.into_iter().map(|thread| thread.join().unwrap()).sum::<f64>() / threads as f64
    })
}

/// Threads that are kept busy by [`under_load`].
pub struct Load {
    done: Vec<CachePadded<AtomicU64>>,
}

impl Load {
    /// The threads' operations per second, all together, while `work` runs.
    pub fn rate_during(&self, work: impl FnOnce()) -> f64 {
        let total = || self.done.iter().map(|done| done.load(Relaxed)).sum::<u64>();
        let before = total();
        let nanoseconds = time(work);
        (total() - before) as f64 / nanoseconds * 1e9
    }
}

/// Runs `work` on the first CPU, while `threads` others call `batch` flat out. They are dealt over
/// the CPUs from the second on. `batch` returns how many operations it did.
pub fn under_load<R: Send>(
    threads: usize,
    batch: impl Fn() -> u64 + Sync,
    work: impl FnOnce(&Load) -> R + Send,
) -> R {
    let load = Load { done: (0..threads).map(|_| CachePadded::default()).collect() };
    let stop = CachePadded::new(AtomicBool::new(false));
    let run = |index: usize| {
        sys::pin(index + 1);
        while !stop.load(Relaxed) {
            load.done[index].fetch_add(batch(), Relaxed);
        }
    };
    thread::scope(|scope| {
        for index in 0..threads {
            scope.spawn(move || run(index));
        }
        let worker = scope.spawn(|| {
            sys::pin(0);
            while load.done.iter().any(|done| done.load(Relaxed) == 0) {
                thread::yield_now();
            }
            work(&load)
        });
        let result = worker.join();
        stop.store(true, Relaxed);
        result.unwrap()
    })
}

/// A measurement that needs a process to itself, as peak memory does.
pub struct Probe {
    pub name: &'static str,
    pub run: fn(size: u64) -> Result<f64>,
}

impl Probe {
    /// The command that runs it. It must be listed in `suites::PROBES`.
    pub fn command(&self, size: u64) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["--probe", self.name, "--size", &size.to_string()]);
        Ok(command)
    }
}

/// Runs `probe` in a new process.
pub fn in_fresh_process(probe: &Probe, size: u64) -> Result<f64> {
    let output = probe.command(size)?.output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim().parse()?)
}
