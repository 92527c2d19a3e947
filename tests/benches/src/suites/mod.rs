//! The suites. Each fills one page.

mod busy;
mod call;
mod defer;
mod grace;
mod kinds;
mod leftovers;
mod methods;
mod peers;
mod redis;
mod routes;
mod server;
mod slots;
mod state;
mod stores;
mod swaps;
mod unloading;
mod values;

use anyhow::Result;

use crate::measure::Probe;
use crate::report::Report;

pub struct Suite {
    pub name: &'static str,
    pub title: &'static str,
    pub run: fn(&mut Report) -> Result<()>,
}

pub const ALL: &[Suite] = &[
    call::SUITE,
    kinds::SUITE,
    values::SUITE,
    peers::SUITE,
    methods::SUITE,
    swaps::SUITE,
    busy::SUITE,
    state::SUITE,
    stores::SUITE,
    redis::SUITE,
    server::SUITE,
    grace::SUITE,
    defer::SUITE,
    routes::SUITE,
    slots::SUITE,
    unloading::SUITE,
    leftovers::SUITE,
];

/// The suites whose pages are made from several runs. The others repeat each measurement themselves.
pub const REPEATED: &[&str] =
    &["call", "values", "kinds", "swaps", "server", "grace", "routes", "slots", "unloading"];

pub const PROBES: &[Probe] = &[
    call::COUNTED,
    swaps::BYTES,
    defer::PEAK_MEMORY,
    state::BYTES_MEMORY,
    state::MAP_MEMORY,
    stores::BYTES,
];
