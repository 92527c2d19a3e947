//! Read-copy-update on per-CPU generations.
//!
//! Readers [`enter`](Domain::enter) a [`Domain`] and keep a [`Guard`] while they use shared data. A
//! writer unpublishes an old value, and frees it after a *grace period*: once every guard that was
//! open at the time has been dropped.
//!
//! ```
//! use generations::{Cell, Domain};
//!
//! let domain = Domain::new();
//! let greeting = Cell::new(&domain, String::from("hello"));
//!
//! let guard = domain.enter();
//! let old = greeting.read(&guard);
//! greeting.replace(String::from("goodbye"));
//! assert_eq!(old, "hello"); // It lives as long as the guard.
//! drop(guard);
//!
//! domain.barrier(); // Now it has been dropped.
//! ```
//!
//! | For | Use |
//! | --- | --- |
//! | One value | [`Cell`] |
//! | A linked list | [`List`] |
//! | Values found by id | [`Table`] |
//! | A structure of your own | [`Domain::synchronize`], [`Domain::grace_period`], [`Domain::defer`] |
//!
//! # Costs
//!
//! On the [tuned path](Path::Tuned) a guard needs no locked instruction, no fence and no thread
//! registration. Writers pay instead: a grace period makes two `membarrier` calls, and lasts as
//! long as the slowest guard. One guard that is never dropped stops all reclamation in its domain.
//!
//! # Rounds
//!
//! Each CPU counts its guards in two *generations*, a current one and an older one. A CPU
//! *advances* when its older generation is empty: the two then change places. For a grace period, a
//! waiting thread carries a *token* past all the CPUs, and advances each of them twice. That is one
//! *round*. A round that lasts too long is reported as a [`Stall`].
//!
//! The manual's page `docs/generations.md` has the mechanism, the argument for its safety (which
//! the comments in this crate refer to), and the limits.

// Each module that needs `unsafe` says so where it is declared.
#![deny(unsafe_code)]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc)]

mod backoff;
mod builder;
#[expect(unsafe_code, reason = "it lends values through a raw pointer")]
mod cell;
#[cfg(test)]
#[allow(unsafe_code, reason = "the checks free memory by hand, and send signals")]
mod checks;
mod defer;
mod domain;
mod error;
mod flaw;
#[expect(unsafe_code, reason = "it links nodes by raw pointers")]
pub mod list;
#[cfg(doctest)]
mod misuse;
#[expect(unsafe_code, reason = "guards point into their domain's counters")]
mod read;
mod stats;
mod sync;
#[expect(unsafe_code, reason = "it calls the operating system")]
mod sys;
#[expect(unsafe_code, reason = "it lends values through raw pointers")]
mod table;
mod wait;
mod worker;

pub use builder::Builder;
pub use cell::Cell;
pub use domain::{Domain, GracePeriod};
pub use error::WaitError;
pub use list::List;
pub use read::{Guard, Path};
pub use stats::{Stall, Stats};
pub use table::{Id, Table};

/// Internals that objsys uses too, so that it needs no copy of them. They may change in any
/// release.
#[doc(hidden)]
pub mod __private {
    pub use crate::backoff::Backoff;
    pub use crate::read::{CpuWord, Entrance};
    pub use crate::sys::{Process, current_cpu, possible_cpus};
}
