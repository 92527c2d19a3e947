//! Code that sees each call to an object.

use std::fmt::Display;

use serde::Serialize;

use crate::host::events::ActiveCall;
use crate::plugin::abi::{Fault, Kind};

/// Sees every call to the objects that it is [attached](crate::Registry::attach) to.
///
/// Interposers stack: the one attached last sees a call first and its outcome last. They stay
/// across swaps, and see a call once even if a swap delays or restarts it. A panic in
/// [`before`](Self::before) refuses the call; elsewhere it is logged, and changes nothing.
pub trait Interposer: Send + Sync + 'static {
    /// What the interposer keeps for the length of one call.
    type Note: Send + 'static;

    /// Runs before the call, and may refuse it.
    fn before(&self, call: &Call<'_>) -> Result<Self::Note, Refusal>;

    /// Runs after every call that `before` let through.
    fn after(&self, _call: &Call<'_>, _note: Self::Note, _outcome: CallOutcome) {}

    /// Runs as a thread starts to work on the call: once, or for each poll of an async call.
    fn enter(&self, _note: &mut Self::Note) {}

    /// Runs as that thread stops.
    fn exit(&self, _note: &mut Self::Note) {}

    /// The calls that it sees in flight, for the status and for stall reports.
    fn active_calls(&self) -> Vec<ActiveCall> {
        Vec::new()
    }
}

/// A call, as an [`Interposer`] sees it.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    pub(super) object: &'a str,
    pub(super) method: &'a str,
    pub(super) kind: Kind,
}

impl<'a> Call<'a> {
    /// The object's name.
    #[inline]
    pub fn object(&self) -> &'a str {
        self.object
    }

    /// The method's name.
    #[inline]
    pub fn method(&self) -> &'a str {
        self.method
    }

    /// Whether the method is neither `#[blocking]` nor `async`.
    #[inline]
    pub fn is_short(&self) -> bool {
        self.kind == Kind::Short
    }
}

/// How a call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CallOutcome {
    /// The method returned, perhaps with an error of its own.
    Returned,
    /// The method panicked.
    Panicked,
    /// A value could not be converted, or a C plugin reported a failure.
    Failed,
    /// An interposer further in refused it.
    Refused,
    /// The object was unloaded first.
    Unloaded,
    /// Its future was dropped.
    Cancelled,
}

impl CallOutcome {
    /// From 0 or the kind of a fault.
    #[inline]
    pub(super) fn from_status(status: u32) -> Self {
        match status {
            0 => Self::Returned,
            Fault::PANICKED => Self::Panicked,
            Fault::REFUSED => Self::Refused,
            Fault::UNLOADED => Self::Unloaded,
            _ => Self::Failed,
        }
    }
}

/// Why an [`Interposer`] refuses a call. The caller gets it as `CallError::Refused`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

impl Refusal {
    /// A refusal with this reason.
    pub fn new(reason: impl Display) -> Self {
        Self(reason.to_string())
    }
}
