//! What a domain reports about itself.

use std::fmt;
use std::time::Duration;

/// A domain's statistics, from [`Domain::stats`](crate::Domain::stats).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Rounds of the token completed. One round serves any number of waiters and callbacks.
    pub rounds: u64,
    /// Callbacks deferred and not yet run.
    pub backlog: usize,
    /// Deferred callbacks that panicked.
    pub panics: u64,
    /// Stall reports made.
    pub stall_reports: u64,
    /// How often a thread's priority was raised, by [boosting](crate::Builder::boosting).
    pub boosts: u64,
    /// What holds up the current round, if it has stalled.
    pub stall: Option<Stall>,
}

/// A round that has outlasted [`Builder::stall_after`](crate::Builder::stall_after).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stall {
    /// The first CPU that cannot advance: the one on which the guards were entered.
    pub cpu: usize,
    /// How many guards are open in that CPU's older generation.
    pub count: u64,
    /// How long the round has waited.
    pub age: Duration,
}

impl fmt::Display for Stall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cpu, count, age } = self;
        let plural = if *count == 1 { "" } else { "s" };
        write!(
            f,
            "a grace period has waited {age:.1?} for {count} guard{plural} entered on CPU {cpu}"
        )
    }
}
