//! Deferred work: callbacks that run after a grace period, on a background thread.

#[expect(unsafe_code, reason = "it keeps small closures without a box")]
mod batch;
mod queue;
mod reclaimer;

pub(crate) use reclaimer::Reclaimer;
