//! Code that sees each call to an object.

use std::fmt::Display;

use serde::Serialize;

use crate::host::events::ActiveCall;
use crate::plugin::abi::{Fault, Kind};

/// Code that sees every call to the objects that it is [attached](crate::Registry::attach) to.
///
/// An object can have several interposers. The one that was attached last is the first to see a
/// call, and the last to see its outcome. Interposers stay attached across swaps, and see each call
/// once, even if a swap delays or restarts it.
///
/// A panic in [`before`](Self::before) refuses the call. A panic in any other method is logged, and
/// does not affect the call.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// use std::sync::Arc;
/// use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
///
/// use objsys::interpose::{Call, Interposer, Refusal};
///
/// /// Allows only so many calls.
/// struct Quota(AtomicU32);
///
/// impl Interposer for Quota {
///     type Note = ();
///
///     fn before(&self, call: &Call<'_>) -> Result<(), Refusal> {
///         match self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) {
///             Ok(_) => Ok(()),
///             Err(_) => Err(Refusal::new(format!("`{}` is over its quota", call.object()))),
///         }
///     }
/// }
///
/// registry.attach("clock", &Arc::new(Quota(AtomicU32::new(1))))?;
/// assert!(clock.now().is_ok());
/// assert!(matches!(clock.now(), Err(objsys::CallError::Refused { .. })));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Interposer: Send + Sync + 'static {
    /// What the interposer keeps for the length of one call.
    type Note: Send + 'static;

    /// Runs before the call, and may refuse it.
    ///
    /// # Errors
    ///
    /// A [`Refusal`] stops the call before it reaches the object, or any interposer further in.
    fn before(&self, call: &Call<'_>) -> Result<Self::Note, Refusal>;

    /// Runs after every call that `before` let through.
    fn after(&self, _call: &Call<'_>, _note: Self::Note, _outcome: CallOutcome) {}

    /// Runs when a thread starts to work on the call. That happens once for most calls, and at each
    /// poll for an async call.
    fn enter(&self, _note: &mut Self::Note) {}

    /// Runs when that thread stops working on the call.
    fn exit(&self, _note: &mut Self::Note) {}

    /// The calls that the interposer sees in flight, for the registry's status and its stall
    /// reports. By default there are none.
    fn active_calls(&self) -> Vec<ActiveCall> {
        Vec::new()
    }
}

/// A call, as an [`Interposer`] sees it. That trait has an example.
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
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// use objsys::interpose::{CallOutcome, Metrics};
///
/// let metrics = std::sync::Arc::new(Metrics::new());
/// registry.attach("clock", &metrics)?;
/// clock.now()?;
/// assert_eq!(metrics.snapshot()["now"].outcomes[&CallOutcome::Returned], 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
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
    /// The object was unloaded before the method could run.
    Unloaded,
    /// The future of an async call was dropped before it finished.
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
///
/// ```
/// let refusal = objsys::interpose::Refusal::new("too many calls");
/// assert_eq!(refusal.to_string(), "too many calls");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

impl Refusal {
    /// A refusal with this reason.
    pub fn new(reason: impl Display) -> Self {
        Self(reason.to_string())
    }
}
