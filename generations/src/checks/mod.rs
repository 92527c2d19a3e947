//! The checks that also run against deliberately broken variants. They need private items for that,
//! so they are inside the crate.

#[cfg(loom)]
mod loom;
#[cfg(not(loom))]
mod torture;

use crate::Builder;
use crate::flaw::{Flaw, Flaws};

fn broken(mut builder: Builder, flaw: Flaw) -> Builder {
    builder.rounds.flaws = Flaws(Some(flaw));
    builder
}
