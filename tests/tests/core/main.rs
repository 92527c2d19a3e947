//! The contract: loading, calling, swapping and unloading real plugins.

mod bad_input;
mod contract;
mod from_plugins;
mod parked;
#[path = "../../fixtures/probe/src/interface.rs"]
mod probe;
mod process;
mod races;
mod retirement;
mod spans;
