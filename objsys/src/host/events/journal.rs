//! A registry's recent events, and the subscribers to its new events.
//!
//! Recording an event never waits for a reader or for a subscriber.

use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use arc_swap::{ArcSwap, ArcSwapOption};

use super::{Event, EventKind};
use crate::host::wait::lock;

const HISTORY: usize = 64;
const SUBSCRIBER_BACKLOG: usize = 1024;

pub struct Journal {
    /// The next event's number. This mutex stays locked while an event is recorded, so that
    /// subscribers receive events in order.
    next: Mutex<u64>,
    /// A ring buffer of the latest events. It does not free old events through the registry's
    /// generations, because those would pile up during a stall, and stalls are among the events.
    history: [ArcSwapOption<Event>; HISTORY],
    subscribers: ArcSwap<Vec<Arc<SyncSender<Event>>>>,
}

impl Journal {
    pub fn new() -> Self {
        let history = std::array::from_fn(|_| ArcSwapOption::empty());
        Self { next: Mutex::new(0), history, subscribers: ArcSwap::default() }
    }

    pub fn record(&self, kind: EventKind) {
        let mut next = lock(&self.next);
        let sequence = *next;
        *next += 1;
        let event = Event { sequence, time: SystemTime::now(), kind };
        for subscriber in self.subscribers.load().iter() {
            if let Err(TrySendError::Disconnected(_)) = subscriber.try_send(event.clone()) {
                self.subscribers.rcu(|all| {
                    Vec::from_iter(all.iter().filter(|it| !Arc::ptr_eq(it, subscriber)).cloned())
                });
            }
        }
        self.history[sequence as usize % HISTORY].store(Some(Arc::new(event)));
    }

    /// The recent events, oldest first.
    pub fn recent(&self) -> Vec<Event> {
        let read = |entry: &ArcSwapOption<Event>| entry.load().as_deref().cloned();
        let mut events: Vec<_> = self.history.iter().filter_map(read).collect();
        events.sort_by_key(|event| event.sequence);
        events
    }

    pub fn subscribe(&self) -> Receiver<Event> {
        let (sender, receiver) = mpsc::sync_channel(SUBSCRIBER_BACKLOG);
        let sender = Arc::new(sender);
        self.subscribers.rcu(|all| Vec::from_iter(all.iter().chain([&sender]).cloned()));
        receiver
    }
}
