//! The read side: per-CPU counters, and the guards that they count.

mod counters;
mod entrance;
mod generation;
mod guard;

pub(crate) use counters::Counters;
pub use counters::Path;
pub use entrance::{CpuWord, Entrance};
pub use guard::Guard;
pub(crate) use guard::ReadSide;
