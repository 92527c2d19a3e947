//! What a domain reports about itself.

use std::fmt;
use std::time::Duration;

/// A domain's statistics, from [`Domain::stats`](crate::Domain::stats).
///
/// ```
/// let domain = generations::Domain::new();
/// domain.synchronize();
/// assert_eq!(domain.stats().rounds, 1);
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// How many rounds have ended. One round is a grace period for any number of waiters and
    /// callbacks.
    pub rounds: u64,
    /// How many callbacks have been deferred and have not run yet.
    pub backlog: usize,
    /// How many deferred callbacks have panicked.
    pub panics: u64,
    /// How many times a stall has been reported.
    pub stall_reports: u64,
    /// How often a thread's priority was raised, by [boosting](crate::Builder::boosting).
    pub boosts: u64,
    /// What the current round is waiting for, if it has stalled.
    pub stall: Option<Stall>,
}

/// A round that has lasted longer than [`Builder::stall_after`](crate::Builder::stall_after).
///
/// ```
/// let domain = generations::Domain::builder()
///     .on_stall(|stall| eprintln!("{} guards on CPU {} are late", stall.count, stall.cpu))
///     .build();
/// assert_eq!(domain.stats().stall, None);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stall {
    /// The first CPU that cannot advance. The open guards were entered on this CPU, but their
    /// threads may have moved since.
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
