//! Threads whose calls the other calls inside seem to be waiting for.
//!
//! Suppose that eight calls inside have each queued a job for one worker thread, and every job calls
//! the object again. A drain delays the worker's call, so the eight calls become late, and in the end
//! the gate lets the waiting calls in. If it then delayed the worker's next call too, the callers that
//! got in with the worker would refill the queue as fast as it emptied.
//!
//! The worker stands out because its call *overtakes* the others: it begins when they are already
//! late, and ends before they do. For the rest of the attempt, that thread's calls to that method are
//! admitted for as long as some other call is inside. A wrong guess adds one call's length to the drain.

use std::collections::HashSet;

use super::traffic::Traffic;
use crate::host::object::gate::Arrival;

/// Pairs of a thread and a method.
#[derive(Default)]
pub struct Helpers(HashSet<(u64, u64)>);

impl Helpers {
    /// Records a call that has overtaken a late call, and has left.
    pub fn add(&mut self, call: &Arrival, traffic: &Traffic) {
        // A nested call overtakes its own outer call, which shows nothing.
        let is_nested = traffic.inside().any(|inside| inside.call.thread == call.thread);
        if let Some(thread) = call.thread.filter(|_| !is_nested) {
            self.0.insert((thread, call.method));
        }
    }

    pub fn is_needed(&self, call: &Arrival, traffic: &Traffic) -> bool {
        self.contains(call) && traffic.inside().any(|inside| !self.contains(&inside.call))
    }

    fn contains(&self, call: &Arrival) -> bool {
        call.thread.is_some_and(|thread| self.0.contains(&(thread, call.method)))
    }
}
