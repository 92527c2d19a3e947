//! Threads whose calls the other calls inside seem to be waiting for.
//!
//! Suppose that eight calls inside have each queued a job for one worker thread, and every job calls
//! the object again. A drain delays the worker's call, so the eight calls become late, and in the end
//! the gate lets the waiting calls in. If it then delayed the worker's next call too, the callers that
//! got in with the worker would refill the queue as fast as it emptied.
//!
//! The worker stands out because its call *overtakes* the others: it begins when they are already
//! late, and ends before they do. That thread's calls to that method are then admitted until the calls
//! that it overtook have ended. So a wrong guess adds at most one call's length to the drain.

use std::collections::HashMap;
use std::time::Instant;

use super::traffic::Traffic;
use crate::host::object::gate::Arrival;

/// For each pair of a thread and a method, when its last overtaking call left.
#[derive(Default)]
pub struct Helpers(HashMap<(u64, u64), Instant>);

impl Helpers {
    /// Records a call that has overtaken a late call, and has left.
    pub fn add(&mut self, call: &Arrival, traffic: &Traffic, now: Instant) {
        // A nested call overtakes its own outer call, which shows nothing.
        let is_nested = traffic.inside().any(|inside| inside.call.thread == call.thread);
        if let Some(thread) = call.thread.filter(|_| !is_nested) {
            self.0.insert((thread, call.method), now);
        }
    }

    /// Calls that began later do not count. They may have got in only because a helper's call was
    /// inside, and the two would then keep admitting each other.
    pub fn is_needed(&self, call: &Arrival, traffic: &Traffic) -> bool {
        let left = call.thread.and_then(|thread| self.0.get(&(thread, call.method)));
        left.is_some_and(|&left| traffic.spans().any(|span| span.first_began < left))
    }
}
