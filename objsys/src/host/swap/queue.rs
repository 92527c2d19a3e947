//! The order in which swaps run: as they were started, wherever they share an object.

use std::collections::HashSet;
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use serde::Serialize;

use crate::host::error::Phase;
use crate::host::object::Gate;
use crate::host::wait::lock;

/// A swap that is queued or under way.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SwapStatus {
    /// The names of its objects.
    pub objects: Vec<String>,
    /// What it is doing.
    pub phase: Phase,
    /// How many calls it is holding back.
    pub held: usize,
    /// How long ago it was started.
    pub age: Duration,
}

/// A swap takes its place for all its objects at once, so two groups cannot wait for each other.
#[derive(Default)]
pub struct Queue {
    places: Mutex<Vec<Arc<QueuedSwap>>>,
    left: Condvar,
}

struct QueuedSwap {
    keys: HashSet<usize>,
    objects: Vec<Arc<str>>,
    started: Instant,
    phase: Mutex<Phase>,
    gate: OnceLock<Arc<Gate>>,
}

/// A place in the queue, which is given up on drop.
pub struct Ticket {
    queue: Arc<Queue>,
    place: Arc<QueuedSwap>,
}

impl Queue {
    /// Queues behind all that share one of `keys`. The status shows it if it names `objects`.
    pub fn join(self: &Arc<Self>, keys: HashSet<usize>, objects: Vec<Arc<str>>) -> Ticket {
        let phase = Mutex::new(Phase::Queue);
        let place = Arc::new(QueuedSwap {
            keys,
            objects,
            started: Instant::now(),
            phase,
            gate: OnceLock::new(),
        });
        lock(&self.places).push(place.clone());
        Ticket { queue: self.clone(), place }
    }

    pub fn status(&self) -> Vec<SwapStatus> {
        let places = lock(&self.places).clone();
        let describe = |place: &Arc<QueuedSwap>| SwapStatus {
            objects: place.objects.iter().map(ToString::to_string).collect(),
            phase: *lock(&place.phase),
            held: place.gate.get().map_or(0, |gate| gate.held()),
            age: place.started.elapsed(),
        };
        places.iter().filter(|place| !place.objects.is_empty()).map(describe).collect()
    }
}

impl Ticket {
    /// Returns whether its turn came before the deadline.
    pub fn wait_for_turn(&self, deadline: Instant) -> bool {
        let is_behind = |places: &mut Vec<Arc<QueuedSwap>>| {
            let mut ahead = places.iter().take_while(|place| !Arc::ptr_eq(place, &self.place));
            ahead.any(|place| !place.keys.is_disjoint(&self.place.keys))
        };
        let timeout = deadline.saturating_duration_since(Instant::now());
        let waited =
            self.queue.left.wait_timeout_while(lock(&self.queue.places), timeout, is_behind);
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }

    /// The swap's gate, whose line the status counts.
    pub fn gate(&self) -> &Arc<Gate> {
        self.place.gate.get_or_init(|| Arc::new(Gate::new()))
    }

    /// Returns the phase that it was in.
    pub fn enter(&self, phase: Phase) -> Phase {
        std::mem::replace(&mut lock(&self.place.phase), phase)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        lock(&self.queue.places).retain(|place| !Arc::ptr_eq(place, &self.place));
        self.queue.left.notify_all();
    }
}
