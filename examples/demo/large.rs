//! The second part of the demo: it swaps an object that has a large store, and measures what the
//! callers see.

use std::error::Error;
use std::future::pending;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use keyspace::{Commands, PUSHES, Pushes, Response};
use objsys::{Handle, Registry};

const KEYS: u64 = if cfg!(debug_assertions) { 10_000 } else { 1_000_000 };
const SWAPS: u32 = 20;
const BETWEEN_SWAPS: Duration = Duration::from_millis(50);

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// The plugin's constructor looks this object up. Only the commands for lists use it, so it can do
/// nothing here.
struct NoPushes;

impl Pushes for NoPushes {
    fn count(&self) -> u64 {
        0
    }

    fn announce(&self) {}

    async fn more_than(&self, _: u64) {
        pending().await
    }
}

/// Returns whether every write was kept.
pub fn run() -> Result<bool> {
    println!("\nPart 2: a key-value plugin, swapped while its {KEYS} keys stay in a store");
    let (registry, build) = (Registry::new(), plugin_builder::rust("keyspace-commands"));
    registry.register::<dyn Pushes>(PUSHES, NoPushes)?;
    let database = registry.load::<dyn Commands>("database", crate::open(&build)?)?;
    println!("One thread increments keys and times each call, first without swaps and then with.");
    (0..KEYS).try_for_each(|key| add(&database, key, 0).map(drop))?;

    let quiet = time_calls_during(&database, || {
        thread::sleep(SWAPS * BETWEEN_SWAPS);
        Ok(())
    })?;
    let mut longest_swap = Duration::ZERO;
    let swapping = time_calls_during(&database, || {
        (0..SWAPS).try_for_each(|_| {
            longest_swap =
                longest_swap.max(registry.swap("database", crate::open(&build)?)?.total());
            thread::sleep(BETWEEN_SWAPS);
            Ok(())
        })
    })?;
    let made = (quiet.len() + swapping.len()) as u64;
    let kept = (0..KEYS).map(|key| add(&database, key, 0)).sum::<Result<u64>>()?;

    println!();
    println!("swaps              {SWAPS}, and the slowest took {longest_swap:.1?}");
    println!("writes lost        {} of {made}", i128::from(made) - i128::from(kept));
    for (when, mut calls) in [("call without swaps", quiet), ("call during swaps", swapping)] {
        calls.sort();
        let [median, tail, most] = [500, 999, 1000].map(|it| calls[(calls.len() - 1) * it / 1000]);
        println!(
            "{when:<18} {median:.1?} median, {tail:.1?} at the 99.9th percentile, {most:.1?} at most"
        );
    }
    Ok(kept == made)
}

/// Adds to a key, and returns its new value.
fn add(database: &Handle<dyn Commands>, key: u64, amount: u64) -> Result<u64> {
    let [key, amount] = [key, amount].map(|number| number.to_string());
    match database.run(&[b"INCRBY", key.as_bytes(), amount.as_bytes()])? {
        Response::Reply(reply) => {
            Ok(String::from_utf8(reply)?.trim_start_matches(':').trim().parse()?)
        }
        Response::Wait(_) => Err("an increment does not wait".into()),
    }
}

/// Runs `work` while another thread makes calls, and returns how long each of those calls took.
fn time_calls_during(
    database: &Handle<dyn Commands>,
    work: impl FnOnce() -> Result<()>,
) -> Result<Vec<Duration>> {
    let done = AtomicBool::new(false);
    let call = |number: u64| {
        let began = Instant::now();
        add(database, number * 7919 % KEYS, 1).map(|_| began.elapsed())
    };
    thread::scope(|scope| {
        let numbers = (0..).take_while(|&number| number == 0 || !done.load(Relaxed));
        let caller = scope.spawn(|| numbers.map(call).collect());
        let worked = work();
        done.store(true, Relaxed);
        worked.and(caller.join().map_err(|_| "the caller panicked")?)
    })
}
