//! Interposers, which see each call to an object. Attach one with
//! [`Registry::attach`](crate::Registry::attach), and write your own by implementing
//! [`Interposer`].
//!
//! | Interposer | What it gives |
//! | --- | --- |
//! | [`Metrics`] | Counts of calls by method and outcome, and a histogram of their latency. |
//! | [`Spans`] | A `tracing` span for each call. |
//! | [`Tracker`] | The calls in flight, so that a stall report names the one that is stuck. |

mod histogram;
mod metrics;
mod spans;
mod tracker;

pub use histogram::Histogram;
pub use metrics::{MethodMetrics, Metrics};
pub use spans::Spans;
pub use tracker::Tracker;

pub use crate::host::object::{Call, CallOutcome, Interposer, Refusal};
