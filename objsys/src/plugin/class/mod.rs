//! The traits that a class may implement, and the raw functions behind them.
//!
//! Classes that the host implements use the same traits and functions.

pub mod construct;
pub mod lifecycle;
pub mod transfer;

use crate::plugin::abi::{Host, Outcome};
use crate::plugin::boundary::failure::conclude_unit;
use crate::plugin::boundary::link;

/// The body of a plugin's entry point.
pub fn attach(host: &'static Host, name: &'static str, version: &'static str) {
    link::attach(host);
    super::logging::install(host, name, version);
}

/// The body of a plugin's `on_stop` and `on_unload`.
pub fn run_hook(hook: fn()) -> Outcome {
    conclude_unit(|| {
        hook();
        Ok(())
    })
}
