//! How long a large state pauses its callers, and how much memory carrying it takes.

use std::collections::HashMap;
use std::hint::black_box;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use objsys::{Handle, HostClass, Registry, Source, SwapOptions, Transfer, TransferError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Suite;
use crate::measure::{Probe, Runs, in_fresh_process};
use crate::report::{Report, Target, duration, ratio};
use crate::sys;

pub const SUITE: Suite = Suite { name: "state", title: "Carrying a large state", run };

pub const BYTES_MEMORY: Probe =
    Probe { name: "state-bytes-memory", run: |len| memory(|| bytes(len as usize)) };
pub const MAP_MEMORY: Probe =
    Probe { name: "state-map-memory", run: |len| memory(|| map(len as usize)) };

const RUNS: usize = 5;
const MEGABYTE: usize = 1_000_000;

#[objsys::interface]
trait Holder {
    fn count(&self) -> usize;
}

trait State: Clone + Default + Serialize + DeserializeOwned + Send + Sync + 'static {
    fn count(&self) -> usize;
}

impl State for Vec<u8> {
    fn count(&self) -> usize {
        self.len()
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Session {
    user: String,
    hits: u64,
    expires: Option<u32>,
}

impl State for HashMap<String, Session> {
    fn count(&self) -> usize {
        self.len()
    }
}

fn bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

fn map(len: usize) -> HashMap<String, Session> {
    let session = |n| Session { user: format!("user {n}"), hits: n, expires: Some(n as u32) };
    (0..len as u64).map(|n| (format!("session:{n}"), session(n))).collect()
}

#[derive(Default)]
struct Keeps<T>(T);

impl<T: State> Holder for Keeps<T> {
    fn count(&self) -> usize {
        self.0.count()
    }
}

impl<T: State> Transfer for Keeps<T> {
    type State = T;

    fn save(&self) -> T {
        self.0.clone()
    }

    fn restore(&mut self, state: T) -> Result<(), TransferError> {
        self.0 = state;
        Ok(())
    }
}

fn load<T: State>(registry: &Registry, state: T) -> Result<Handle<dyn Holder>> {
    let state = std::sync::Mutex::new(state);
    let first = move || Keeps(std::mem::take(&mut *state.lock().unwrap()));
    Ok(registry.load("it", HostClass::new::<dyn Holder>(first).with_transfer())?)
}

fn swap<T: State>(registry: &Registry) -> Result<()> {
    let next = Source::from(HostClass::new::<dyn Holder>(Keeps::<T>::default).with_transfer());
    let long = Duration::from_secs(30);
    registry.swap_with("it", next, &SwapOptions::new().max_pause(long).deadline(long))?;
    Ok(())
}

/// The nanoseconds of the longest call that a busy caller makes during one swap.
fn pause<T: State>(state: &T) -> Result<f64> {
    let (registry, done, count) = (Registry::new(), AtomicBool::new(false), state.count());
    let handle = load(&registry, state.clone())?;
    let call = || {
        let mut longest = Duration::ZERO;
        while !done.load(Relaxed) {
            let start = Instant::now();
            ensure!(handle.count()? == count, "the state was not carried");
            longest = longest.max(start.elapsed());
        }
        Ok(longest.as_nanos() as f64)
    };
    let longest = thread::scope(|scope| {
        let caller = scope.spawn(call);
        thread::sleep(Duration::from_millis(5));
        let swapped = swap::<T>(&registry);
        done.store(true, Relaxed);
        swapped.and(caller.join().expect("the caller does not panic"))
    })?;
    registry.unload("it")?.wait(Duration::from_secs(30))?;
    Ok(longest)
}

/// The nanoseconds of a clone and a round trip, without dropping any of the three copies.
fn postcard<T: State>(state: &T) -> Result<f64> {
    let start = Instant::now();
    let clone = black_box(state).clone();
    let encoded = postcard::to_allocvec(black_box(&clone))?;
    let decoded: T = postcard::from_bytes(black_box(&encoded))?;
    let elapsed = start.elapsed();
    ensure!(black_box(&decoded).count() == state.count());
    Ok(elapsed.as_nanos() as f64)
}

/// The peak of resident memory during a swap, as a multiple of the state's own.
fn memory<T: State>(make: impl FnOnce() -> T) -> Result<f64> {
    // A first swap starts the registry's threads, and brings the code in.
    let registry = Registry::new();
    load(&registry, T::default())?;
    swap::<T>(&registry)?;
    registry.unload("it")?;

    let before = sys::resident_memory()?;
    load(&registry, make())?;
    let size = sys::resident_memory()? - before;
    swap::<T>(&registry)?;
    Ok((sys::peak_memory()? - before) / size)
}

fn pause_row<T: State>(name: &str, state: &T) -> Result<Vec<String>> {
    let (mut pauses, mut peers) = (Vec::new(), Vec::new());
    for _ in 0..RUNS {
        peers.push(postcard(state)?);
        pauses.push(pause(state)?);
    }
    let [pauses, peers] = [pauses, peers].map(Runs::from_iter);
    let times = pauses.over(&peers);
    let target = Target::AtMost(2.0).judge(times.median());
    Ok(vec![name.into(), pauses.show(duration), peers.show(duration), times.show(ratio), target])
}

fn memory_row(name: &str, probe: &Probe, len: usize) -> Result<Vec<String>> {
    let peaks = (0..RUNS).map(|_| in_fresh_process(probe, len as u64)).collect::<Result<Runs>>()?;
    Ok(vec![name.into(), peaks.show(ratio), Target::AtMost(3.2).judge(peaks.median())])
}

fn run(report: &mut Report) -> Result<()> {
    const SMALL: (&str, usize) = ("`Vec<u8>` of 10 MB", 10 * MEGABYTE);
    const LARGE: (&str, usize) = ("`Vec<u8>` of 100 MB", 100 * MEGABYTE);
    const MAP: (&str, usize) = ("`HashMap` of 500,000 small structs", 500_000);
    report.text(&format!(
        "Each figure is the median of {RUNS} runs, with their range. The class is in the host, \
         and runs the same code for its state as one in a plugin. Its `save` is a clone."
    ));
    report.section(
        "The pause",
        "One thread calls the object flat out, and times each call. The pause is its longest call \
         during a swap. The peer is a clone of the state and a round trip through postcard, with \
         nothing dropped. The two take turns.",
    );
    let rows = [
        pause_row(SMALL.0, &bytes(SMALL.1))?,
        pause_row(LARGE.0, &bytes(LARGE.1))?,
        pause_row(MAP.0, &map(MAP.1))?,
    ];
    report.table(&["State", "Pause", "Clone and postcard", "Ratio", "Target"], &rows);

    report.section(
        "Memory",
        "The peak of resident memory during one swap in a new process, as a multiple of the \
         state's own. The old version's state counts as 1.",
    );
    let rows = [
        memory_row(SMALL.0, &BYTES_MEMORY, SMALL.1)?,
        memory_row(LARGE.0, &BYTES_MEMORY, LARGE.1)?,
        memory_row(MAP.0, &MAP_MEMORY, MAP.1)?,
    ];
    report.table(&["State", "Peak", "Target"], &rows);
    Ok(())
}
