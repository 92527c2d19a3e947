//! A policy that delays every long call while it is draining. No policy bears on safety.

use std::task::Waker;
use std::time::Instant;

use super::gate::{Arrival, DelayClock};

pub struct Policy {
    pub draining: bool,
}

pub struct Left {
    pub was_late: bool,
    pub was_last: bool,
}

impl Policy {
    pub fn new(_: Instant) -> Self {
        Self { draining: false }
    }

    pub fn lets_in(&mut self, _: &Arrival, _: Instant) -> bool {
        !self.draining
    }

    pub fn enter(&mut self, _: Arrival, _urgent: bool, _: DelayClock, _: Instant) -> u64 {
        0
    }

    pub fn polled(&mut self, _: u64, waker: Waker, _: Instant) -> Option<Waker> {
        Some(waker)
    }

    pub fn leave(&mut self, _: u64, _restarts: bool, _: DelayClock, _: Instant) -> Left {
        Left { was_late: true, was_last: false }
    }

    pub fn open(&mut self, _: Instant) {
        self.draining = false;
    }
}
