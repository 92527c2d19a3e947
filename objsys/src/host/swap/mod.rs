//! Replacing the versions of one or more objects, all together or not at all.

mod job;
mod mediation;
mod member;
mod options;
mod pending;
mod progress;
mod queue;
mod report;
mod usher;

pub use job::Job;
pub use options::SwapOptions;
pub use pending::PendingSwap;
pub use queue::{Queue, SwapStatus};
pub use report::SwapReport;
