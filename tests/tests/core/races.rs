//! Calls against swaps and unloads, with more threads than cores, on both paths.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use counter::Counter;
use fastrand::Rng;
use objsys::{CallError, Handle};
use objsys_tests::{PATIENCE, eventually, isolated, on_both_paths, plugin};

use crate::probe::Probe;

const SEED: u64 = 0x0b15_7572;
const ROUNDS: usize = 4;
const SWAPS: usize = 25;

/// Runs `call` on many threads until it finds its object unloaded, while `control` runs on this
/// one. `control` is given a function that returns once another call has been made.
fn race<T: Send>(
    seed: u64,
    call: impl Fn(&mut Rng) -> Result<T, CallError> + Sync,
    control: impl FnOnce(&dyn Fn()),
) -> Vec<T> {
    let threads = 4 * thread::available_parallelism().map_or(2, usize::from).min(8) as u64;
    let calls = AtomicU64::new(0);
    let caller = |index: u64| {
        let (mut rng, mut results) = (Rng::with_seed(seed ^ index << 32), Vec::new());
        loop {
            match call(&mut rng) {
                Err(CallError::Unloaded { .. }) => return results,
                result => results.push(result.unwrap()),
            }
            calls.fetch_add(1, Relaxed);
        }
    };
    thread::scope(|scope| {
        let callers: Vec<_> =
            (0..threads).map(|index| scope.spawn(move || caller(index))).collect();
        // A failure here would leave the callers running, and the scope waiting for them.
        let run = std::panic::AssertUnwindSafe(|| {
            control(&|| {
                let before = calls.load(Relaxed);
                eventually("a call is made", || calls.load(Relaxed) > before);
            });
        });
        std::panic::catch_unwind(run).unwrap_or_else(|_| std::process::exit(1));
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    })
}

#[test]
fn every_call_counts_once_across_swaps_with_state() {
    isolated(|| {
        on_both_paths(|registry| {
            let mut rng = Rng::with_seed(SEED);
            for _ in 0..ROUNDS {
                let counter = registry.load::<dyn Counter>("hits", plugin("tally-v1")).unwrap();
                let call = |rng: &mut Rng| match rng.u8(..8) {
                    0 => counter.wait_for(0).and_then(|_| counter.add(1)),
                    1 => Handle::pin(&counter).add(1),
                    _ => counter.add(1),
                };
                let mut totals = race(rng.u64(..), call, |await_a_call| {
                    for _ in 0..SWAPS {
                        let next = plugin(rng.choice(["tally-v1", "tally-v2"]).unwrap());
                        await_a_call();
                        assert_eq!(registry.swap("hits", next).unwrap().states_carried, 1);
                    }
                    registry.unload("hits").unwrap().wait(PATIENCE).unwrap();
                });
                totals.sort_unstable();
                let wrong = totals.iter().zip(1..).find(|(total, expected)| *total != expected);
                assert_eq!(wrong, None, "a call was lost or counted twice");
            }
        });
    });
}

/// The probe aborts if it is destroyed under a call, and unmapped code crashes the process.
#[test]
fn nothing_is_freed_under_a_call_across_swaps_without_state() {
    isolated(|| {
        on_both_paths(|registry| {
            let mut rng = Rng::with_seed(SEED);
            for _ in 0..ROUNDS {
                let probe = registry.load::<dyn Probe>("probe", plugin("probe")).unwrap();
                // Yielding inside the plugin leaves most threads stopped there at any moment.
                let nested = || drop(probe.short(&thread::yield_now));
                let call = |rng: &mut Rng| match rng.u8(..4) {
                    0 => probe.long(&thread::yield_now),
                    1 => probe.short(&nested),
                    _ => probe.short(&thread::yield_now),
                };
                let addresses = race(rng.u64(..), call, |await_a_call| {
                    for _ in 0..SWAPS {
                        await_a_call();
                        registry.swap("probe", plugin("probe")).unwrap();
                    }
                    registry.unload("probe").unwrap().wait(PATIENCE).unwrap();
                });
                assert!(
                    addresses
                        .iter()
                        .take(1)
                        .chain(addresses.last())
                        .all(|it| objsys_tests::looks_retired(*it))
                );
            }
        });
    });
}
