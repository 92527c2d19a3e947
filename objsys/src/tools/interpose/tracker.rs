//! An interposer that lists the calls in flight.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::thread::{self, Thread};
use std::time::Instant;

use crate::host::events::ActiveCall;
use crate::host::object::{Call, CallOutcome, Interposer, Refusal};
use crate::host::sys;
use crate::host::wait::lock;
use crate::plugin::clustered::Clustered;

/// Keeps a list of the calls in flight. The registry's [status](crate::Registry::status) and its
/// stall reports then name the thread, the object and the method of each call.
///
/// One tracker can serve all the objects of a registry.
///
/// ```
#[doc = include_str!("../../host/registry/example.rs.in")]
/// use std::sync::Arc;
///
/// #[objsys::interface]
/// trait Runner {
///     fn run(&self, work: &dyn Fn());
/// }
/// # struct Inline;
/// # impl Runner for Inline { fn run(&self, work: &dyn Fn()) { work() } }
/// # let runner = registry.register::<dyn Runner>("runner", Inline)?;
///
/// registry.attach("runner", &Arc::new(objsys::interpose::Tracker::new()))?;
/// runner.run(&|| assert_eq!(registry.status().calls[0].method, "run"))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Default)]
pub struct Tracker(Clustered<Arc<Mutex<List>>>);

#[derive(Debug, Default)]
struct List {
    calls: BTreeMap<u64, Record>,
    next: u64,
}

#[derive(Debug)]
struct Record {
    thread: Thread,
    kernel_id: i32,
    object: String,
    method: String,
    short: bool,
    began: Instant,
}

/// The list that a call is in, and its key there. A call has to remember its list, because it may
/// end on a different CPU from the one on which it began.
#[derive(Debug)]
pub struct Listing(Arc<Mutex<List>>, u64);

impl Tracker {
    /// Starts with no calls.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Record {
    fn describe(&self) -> ActiveCall {
        let name = self.thread.name().unwrap_or("(unnamed)");
        ActiveCall {
            thread: format!("{name} [{}]", self.kernel_id),
            object: self.object.clone(),
            method: self.method.clone(),
            short: self.short,
            age: self.began.elapsed(),
        }
    }
}

impl Interposer for Tracker {
    type Note = Listing;

    fn before(&self, call: &Call<'_>) -> Result<Listing, Refusal> {
        let record = Record {
            thread: thread::current(),
            kernel_id: sys::thread::kernel_id(),
            object: call.object().to_owned(),
            method: call.method().to_owned(),
            short: call.is_short(),
            began: Instant::now(),
        };
        let local = self.0.local();
        let mut list = lock(local);
        let key = list.next;
        list.next += 1;
        list.calls.insert(key, record);
        Ok(Listing(local.clone(), key))
    }

    fn after(&self, _: &Call<'_>, Listing(list, key): Listing, _: CallOutcome) {
        lock(&list).calls.remove(&key);
    }

    fn active_calls(&self) -> Vec<ActiveCall> {
        let mut calls = Vec::new();
        for list in self.0.iter() {
            calls.extend(lock(list).calls.values().map(Record::describe));
        }
        calls
    }
}
