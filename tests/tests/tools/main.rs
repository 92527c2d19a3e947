//! The watcher and the stress harness.

mod arrivals;
mod dependencies;
mod rig;
mod stress;
mod watching;
