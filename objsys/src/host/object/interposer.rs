//! Code that sees each call to an object.

use std::any::Any;
use std::collections::HashMap;
use std::fmt::Display;
use std::sync::{Arc, Mutex, Weak};

use serde::Serialize;

use crate::host::events::ActiveCall;
use crate::host::wait::lock;
use crate::host::workers;
use crate::plugin::abi::{Fault, Kind};
use crate::plugin::boundary::failure::{Failure, catch};

/// Sees every call to the objects that it is [attached](crate::Registry::attach) to.
///
/// Interposers stack: the one attached last sees a call first and its outcome last. They stay
/// across swaps, and see a call once even if a swap holds it back or restarts it. A panic in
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
    pub fn object(&self) -> &'a str {
        self.object
    }

    /// The method's name.
    pub fn method(&self) -> &'a str {
        self.method
    }

    /// Whether the method is neither `#[blocking]` nor `async`.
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

/// An [`Interposer`] of any type.
pub trait Attached: Any + Send + Sync {
    fn begin(self: Arc<Self>, call: &Call<'_>) -> Result<Box<dyn Watching>, Refusal>;
    fn type_name(&self) -> &'static str;
    fn calls(&self) -> Vec<ActiveCall>;
}

/// An interposer and its note on one call.
pub trait Watching: Send {
    fn enter(&mut self);
    fn exit(&mut self);
    fn end(self: Box<Self>, call: &Call<'_>, outcome: CallOutcome);
}

impl<T: Interposer> Attached for T {
    fn begin(self: Arc<Self>, call: &Call<'_>) -> Result<Box<dyn Watching>, Refusal> {
        let note = self.before(call)?;
        Ok(Box::new((self, note)))
    }

    fn type_name(&self) -> &'static str {
        std::any::type_name::<T>()
    }

    fn calls(&self) -> Vec<ActiveCall> {
        contain(|| self.active_calls())
    }
}

impl<T: Interposer> Watching for (Arc<T>, T::Note) {
    fn enter(&mut self) {
        contain(|| self.0.enter(&mut self.1));
    }

    fn exit(&mut self) {
        contain(|| self.0.exit(&mut self.1));
    }

    fn end(self: Box<Self>, call: &Call<'_>, outcome: CallOutcome) {
        contain(|| {
            let (interposer, note) = *self;
            interposer.after(call, note, outcome);
        });
    }
}

/// The live interposers that a registry has had attached, by address.
///
/// The slots cannot tell: the call behind a stall is often in an object that has been unloaded.
#[derive(Default)]
pub struct AttachedSet(Mutex<HashMap<usize, Weak<dyn Attached>>>);

impl AttachedSet {
    pub(super) fn add(&self, interposer: &Arc<dyn Attached>) {
        let mut all = lock(&self.0);
        if all.len() == all.capacity() {
            all.retain(|_, it| it.strong_count() > 0);
        }
        all.insert(Arc::as_ptr(interposer).addr(), Arc::downgrade(interposer));
    }

    /// The calls that they see in flight, oldest first.
    pub fn active_calls(&self) -> Vec<ActiveCall> {
        let live: Vec<_> = lock(&self.0).values().filter_map(Weak::upgrade).collect();
        let mut calls: Vec<_> = live.iter().flat_map(|it| it.calls()).collect();
        calls.sort_by_key(|call| std::cmp::Reverse(call.age));
        calls
    }
}

/// Shows `call` to each interposer in turn, adding to `watching` until one refuses.
pub fn begin(
    stack: Vec<Arc<dyn Attached>>,
    call: &Call<'_>,
    watching: &mut Vec<Box<dyn Watching>>,
) -> Result<(), Failure> {
    let begun = catch(|| {
        for interposer in stack.into_iter().rev() {
            watching.push(interposer.begin(call).map_err(Failure::failed)?);
        }
        Ok(())
    });
    begun.map_err(|failure| Failure::new(Fault::REFUSED, failure.explain()))
}

fn contain<T: Default>(hook: impl FnOnce() -> T) -> T {
    catch(|| Ok(hook())).unwrap_or_else(|failure| {
        workers::contain(|| tracing::warn!(error = failure.explain(), "an interposer failed"));
        T::default()
    })
}
