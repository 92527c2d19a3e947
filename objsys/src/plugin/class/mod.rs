//! The traits that a class may implement, and the raw functions behind them.
//!
//! Classes that the host implements use the same traits and functions.

pub mod construct;
pub mod lifecycle;
pub mod locked;
pub mod transfer;
pub mod unlisted;

use crate::plugin::abi::{Host, Outcome, Plugin};
use crate::plugin::boundary::failure::conclude_unit;
use crate::plugin::boundary::link;

/// The body of a plugin's entry point. Returns null if the host's table is too small to use.
///
/// # Safety
///
/// `host` is the table that the entry point was given.
pub unsafe fn attach(
    host: *const Host,
    plugin: &'static Plugin,
    name: &'static str,
    version: &'static str,
) -> *const Plugin {
    // SAFETY: the caller's promise.
    if unsafe { link::attach(host) }.is_none() {
        return std::ptr::null();
    }
    super::logging::install(name, version);
    plugin
}

/// The body of a plugin's `on_stop` and `on_unload`.
pub fn run_hook(hook: fn()) -> Outcome {
    conclude_unit(|| {
        hook();
        Ok(())
    })
}
