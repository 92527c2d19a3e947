//! The queue of swaps. Swaps that share an object run in the order in which they were started.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Waker;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::tasks;
use crate::host::error::Phase;
use crate::host::object::{Gate, Wakers};
use crate::host::wait::lock;

/// A swap that is queued or under way.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let swap = registry.start_swap("clock", fixed(2), &SwapOptions::new());
/// for swap in registry.status().swaps {
///     println!("{:?} is in the phase {}, and delays {} calls", swap.objects, swap.phase, swap.held);
/// }
/// swap.wait()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SwapStatus {
    /// The names of its objects.
    pub objects: Vec<String>,
    /// What it is doing.
    pub phase: Phase,
    /// How many calls it is delaying now.
    pub held: usize,
    /// How long ago it was started.
    pub age: Duration,
}

/// A swap queues for all its objects at once, so two groups cannot wait for each other.
#[derive(Default)]
pub struct Queue(Mutex<State>);

#[derive(Default)]
struct State {
    /// The swaps, numbered in the order in which they were started. Each has its waker if it is
    /// waiting for its turn.
    swaps: BTreeMap<u64, (Arc<QueuedSwap>, Option<Waker>)>,
    started: u64,
    /// Pairs of an object's key and the number of a swap that wants the object. For each key, it is
    /// the turn of the swap with the lowest number.
    turns: BTreeSet<(usize, u64)>,
}

impl State {
    fn first(&self, key: usize) -> Option<u64> {
        self.turns.range((key, 0)..=(key, u64::MAX)).next().map(|&(_, number)| number)
    }
}

struct QueuedSwap {
    objects: Vec<Arc<str>>,
    started: Instant,
    phase: Mutex<Phase>,
    gate: OnceLock<Arc<Gate>>,
}

/// A swap's position in the queue, which is given up on drop.
pub struct Ticket {
    queue: Arc<Queue>,
    number: u64,
    /// The keys of the swap's objects. The swap is known to be first in line for the first `clear`
    /// of them.
    keys: Vec<usize>,
    clear: usize,
    swap: Arc<QueuedSwap>,
}

impl Queue {
    /// Queues a swap behind every swap that shares one of its `keys`. The registry's status lists
    /// the swap unless `objects` is empty.
    pub fn join(self: &Arc<Self>, keys: Vec<usize>, objects: Vec<Arc<str>>) -> Ticket {
        let (started, phase) = (Instant::now(), Mutex::new(Phase::Queue));
        let swap = Arc::new(QueuedSwap { objects, started, phase, gate: OnceLock::new() });
        let mut state = lock(&self.0);
        state.started += 1;
        let number = state.started;
        state.swaps.insert(number, (swap.clone(), None));
        state.turns.extend(keys.iter().map(|&key| (key, number)));
        Ticket { queue: self.clone(), number, keys, clear: 0, swap }
    }

    pub fn status(&self) -> Vec<SwapStatus> {
        let swaps = Vec::from_iter(lock(&self.0).swaps.values().map(|(swap, _)| swap.clone()));
        let describe = |swap: &Arc<QueuedSwap>| SwapStatus {
            objects: swap.objects.iter().map(ToString::to_string).collect(),
            phase: *lock(&swap.phase),
            held: swap.gate.get().map_or(0, |gate| gate.update(|state| state.waiting.len())),
            age: swap.started.elapsed(),
        };
        swaps.iter().filter(|swap| !swap.objects.is_empty()).map(describe).collect()
    }
}

impl Ticket {
    /// Waits for the swap's turn, and returns whether that came before the deadline.
    pub async fn wait_for_turn(&mut self, deadline: Instant) -> bool {
        while !self.is_first(tasks::waker().await) {
            if Instant::now() >= deadline {
                return false;
            }
            tasks::nap(deadline).await;
        }
        true
    }

    fn is_first(&mut self, waker: Waker) -> bool {
        let mut state = lock(&self.queue.0);
        let rest = self.keys[self.clear..].iter();
        self.clear += rest.take_while(|&&key| state.first(key) == Some(self.number)).count();
        let is_first = self.clear == self.keys.len();
        state.swaps.entry(self.number).and_modify(|it| it.1 = (!is_first).then_some(waker));
        is_first
    }

    /// The swap's gate, whose waiting calls the status counts.
    pub fn gate(&self) -> &Arc<Gate> {
        self.swap.gate.get_or_init(|| Arc::new(Gate::new()))
    }

    /// Sets the swap's phase, and returns the previous one.
    pub fn enter(&self, phase: Phase) -> Phase {
        std::mem::replace(&mut lock(&self.swap.phase), phase)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = lock(&self.queue.0);
        let _own = state.swaps.remove(&self.number);
        let leave = |&key: &usize| {
            state.turns.remove(&(key, self.number));
            let next = state.first(key)?;
            state.swaps.get_mut(&next)?.1.take()
        };
        let _next = Wakers::from(Vec::from_iter(self.keys.iter().filter_map(leave)));
        drop(state);
    }
}
