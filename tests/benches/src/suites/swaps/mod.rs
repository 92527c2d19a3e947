//! What swaps and objects cost.

mod objects;
mod pause;
mod reload;

use anyhow::Result;

use super::Suite;
use crate::report::Report;

pub use objects::BYTES;

pub const SUITE: Suite = Suite { name: "swaps", title: "Swaps and objects", run };

fn run(report: &mut Report) -> Result<()> {
    pause::run(report)?;
    objects::updates(report)?;
    objects::memory(report)
}
