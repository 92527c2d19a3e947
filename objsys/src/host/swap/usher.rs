//! Getting calls out that are waiting for calls which the gate holds back.
//!
//! Only a call on the same thread is known to be nested. One that comes by way of another thread
//! or task looks like any new call. Reopening the gate frees it, but under steady load the next
//! closing catches others. So held calls are let in one at a time, whenever those inside have come
//! to a standstill. A call that then stays inside was no help, and others from its thread or to its
//! method go to the back of the line.
//!
//! This is a guess, and a wrong one costs only time.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::host::object::{Gate, Marks};

pub struct Usher<'a> {
    gate: &'a Gate,
    /// How long nothing must change for it to be a standstill.
    patience: Duration,
    inside: usize,
    changed: Instant,
    /// The last call let in, and how many were inside before it.
    guest: Option<(Marks, usize)>,
    /// How often a call with each mark has stayed inside.
    stayed: HashMap<usize, u32>,
}

impl<'a> Usher<'a> {
    pub fn new(gate: &'a Gate, patience: Duration) -> Self {
        Self {
            gate,
            patience,
            inside: 0,
            changed: Instant::now(),
            guest: None,
            stayed: HashMap::new(),
        }
    }

    /// Takes note of how many calls are inside, and perhaps lets another in.
    pub fn observe(&mut self, inside: usize) {
        if inside == self.inside && !self.gate.is_inviting() {
            if self.changed.elapsed() < self.patience {
                return;
            }
            self.invite();
        }
        (self.inside, self.changed) = (inside, Instant::now());
    }

    fn invite(&mut self) {
        if let Some((marks, before)) = self.guest
            && self.inside > before
        {
            for mark in marks {
                *self.stayed.entry(mark).or_default() += 1;
            }
        }
        let rank = |marks: Marks| marks.iter().filter_map(|it| self.stayed.get(it)).sum();
        self.guest = self.gate.invite(rank).map(|marks| (marks, self.inside));
    }
}

impl Drop for Usher<'_> {
    fn drop(&mut self) {
        // A guest that came late would spoil the transfer.
        self.gate.withdraw_invitation();
    }
}
