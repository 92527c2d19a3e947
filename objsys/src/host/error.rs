//! Why a registry did not do what it was asked.

use std::fmt::{self, Display};
use std::time::Duration;

use serde::Serialize;

use crate::host::events::Delays;
use crate::host::loader::{Holder, OpenError};
use crate::host::manifest::Mismatch;

/// Why an operation on a [`Registry`](crate::Registry) failed.
///
/// After a swap that failed, the old versions go on serving. The one exception is
/// [`PartlyUpdated`](Self::PartlyUpdated), after which only the objects that it names are old.
///
/// ```
#[doc = include_str!("registry/example.rs.in")]
/// let error = registry.swap("clock", fixed(2)).unwrap_err();
/// assert!(matches!(error, objsys::Error::NotFound { .. }));
/// assert_eq!(error.to_string(), "no object is named `clock`");
/// # Ok::<(), objsys::Error>(())
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message shows what its fields are")]
pub enum Error {
    /// A file could not be opened. This lets `?` serve for both kinds of error.
    #[error(transparent)]
    Open(#[from] OpenError),

    /// No object has this name.
    #[error("no object is named `{object}`")]
    #[non_exhaustive]
    NotFound { object: String },

    /// The name is taken, or a group names one object twice.
    #[error("the name `{object}` is already in use")]
    #[non_exhaustive]
    Duplicate { object: String },

    /// The object was unloaded during the operation, or its registry was dropped.
    #[error("object `{object}` has been unloaded")]
    #[non_exhaustive]
    Unloaded { object: String },

    /// The plugin has no class of this name.
    #[error("{plugin} has no class `{class}`; it has {}", list(classes))]
    #[non_exhaustive]
    NoSuchClass { plugin: String, class: String, classes: Vec<String> },

    /// Several of the plugin's classes would do.
    #[error(
        "several classes would do for `{object}`: {}; choose one with `Plugin::class`",
        list(classes)
    )]
    #[non_exhaustive]
    AmbiguousClass { object: String, classes: Vec<String> },

    /// The class does not implement the interface that its callers expect.
    #[error("{class} does not fit `{object}`: {mismatch}")]
    #[non_exhaustive]
    Interface {
        object: String,
        class: String,
        #[source]
        mismatch: Mismatch,
    },

    /// The constructor failed or panicked, or could not be given its configuration.
    #[error("cannot construct `{object}`: {message}")]
    #[non_exhaustive]
    Construct { object: String, message: String },

    /// The new version cannot take the old one's state, and the swap was not told to discard it.
    #[error(
        "swapping `{object}` would lose its state: {message}; use `SwapOptions::discard_state` to allow that"
    )]
    #[non_exhaustive]
    StateWouldBeLost { object: String, message: String },

    /// The old version failed to save its state.
    #[error("cannot save the state of `{object}`: {message}")]
    #[non_exhaustive]
    Save { object: String, message: String, delays: Delays },

    /// The new version failed to restore the state.
    #[error("the new version of `{object}` cannot restore its state: {message}")]
    #[non_exhaustive]
    Restore { object: String, message: String, delays: Delays },

    /// The new version failed the swap's [check](crate::SwapOptions::check).
    #[error("the new version of `{object}` failed its check: {message}")]
    #[non_exhaustive]
    Rejected { object: String, message: String, delays: Delays },

    /// The swap reached its deadline in this phase, or saw that it could not succeed by then.
    ///
    /// `needed_pause` is set if the state could not be carried within the pause that is allowed.
    #[error("the swap of `{object}` {}", timeout(*deadline, *phase, *needed_pause))]
    #[non_exhaustive]
    TimedOut {
        object: String,
        deadline: Duration,
        phase: Phase,
        needed_pause: Option<Duration>,
        delays: Delays,
    },

    /// A swap that carries state was started from inside a call that it would have to wait for.
    #[error("cannot swap `{object}` from inside a call to it; use `Registry::start_swap`")]
    #[non_exhaustive]
    InsideCall { object: String },

    /// Some objects were swapped, and these were not. They were created during their class's
    /// update, or a [lazy](crate::SwapOptions::lazy) swap left them behind.
    #[error("the objects are updated, except for {}: {cause}", first_few(left_behind))]
    #[non_exhaustive]
    PartlyUpdated {
        left_behind: Vec<String>,
        #[source]
        cause: Box<Error>,
    },

    /// A wait ended with a version not destroyed, or its code still mapped.
    #[error("`{object}` is retired but not gone: {}", list(holders))]
    #[non_exhaustive]
    StillHeld { object: String, holders: Vec<Holder> },

    /// Every version is gone, but the destructor of one panicked.
    #[error("the destructor of `{object}` {message}")]
    #[non_exhaustive]
    Destructor { object: String, message: String },

    /// A forked child can call the objects that it inherited, but not change their registry.
    #[error("the registry was made before this process forked; make a new one in the child")]
    Forked,

    /// A plugin cannot be a host.
    #[error("a registry cannot be used inside a plugin; look objects up through its `Context`")]
    InsidePlugin,

    /// The operating system refused a thread or a barrier.
    #[error("{message}")]
    #[non_exhaustive]
    System {
        message: String,
        #[source]
        cause: Option<Box<dyn std::error::Error + Send + Sync>>,
    },

    /// The new version did not read these fields of the saved state, and the swap was told to
    /// [refuse](crate::SwapOptions::refuse_unread_fields) that.
    #[error("the new version of `{object}` would lose these fields of its state: {}", list(fields))]
    #[non_exhaustive]
    UnreadFields { object: String, fields: Vec<String>, delays: Delays },
}

impl Error {
    /// How a swap that failed after it had begun to wait for calls delayed them.
    ///
    /// The registry's `SwapFailed` [event](crate::status::EventKind) has this for every error.
    pub fn delays(&self) -> Option<Delays> {
        match self {
            Self::Save { delays, .. }
            | Self::Restore { delays, .. }
            | Self::Rejected { delays, .. }
            | Self::UnreadFields { delays, .. }
            | Self::TimedOut { delays, .. } => Some(*delays),
            Self::PartlyUpdated { cause, .. } => cause.delays(),
            _ => None,
        }
    }

    pub(crate) fn set_delays(&mut self, all: Delays) {
        match self {
            Self::Save { delays, .. }
            | Self::Restore { delays, .. }
            | Self::Rejected { delays, .. }
            | Self::UnreadFields { delays, .. }
            | Self::TimedOut { delays, .. } => *delays = all,
            Self::PartlyUpdated { cause, .. } => cause.set_delays(all),
            _ => {}
        }
    }

    /// Whether a swap failed for another reason than a busy or an unloaded object.
    pub(crate) fn is_fault(&self) -> bool {
        match self {
            Self::PartlyUpdated { cause, .. } => cause.is_fault(),
            other => !matches!(other, Self::TimedOut { .. } | Self::Unloaded { .. }),
        }
    }

    pub(crate) fn timed_out(
        object: String,
        deadline: Duration,
        phase: Phase,
        needed_pause: Option<Duration>,
    ) -> Self {
        Self::TimedOut { object, deadline, phase, needed_pause, delays: Delays::default() }
    }

    /// `what` could not be done because of `cause`.
    pub(crate) fn system(
        what: &str,
        cause: impl std::error::Error + Send + Sync + 'static,
    ) -> Self {
        Self::System { message: format!("{what}: {cause}"), cause: Some(Box::new(cause)) }
    }

    pub(crate) fn no_thread(cause: std::io::Error) -> Self {
        Self::system("cannot start a thread", cause)
    }

    pub(crate) fn internal(message: impl Into<String>) -> Self {
        Self::System { message: message.into(), cause: None }
    }
}

fn timeout(deadline: Duration, phase: Phase, needed_pause: Option<Duration>) -> String {
    match needed_pause {
        None => format!("reached its deadline of {deadline:?}: {}", phase.obstacle()),
        Some(pause) => format!(
            "gave up: carrying its state needs a pause of about {pause:.1?}, which `max_pause`, \
             `max_delay` or the deadline does not allow; raise them, keep the state in a `Store`, \
             or update a class with `SwapOptions::lazy`"
        ),
    }
}

/// A step of a swap. Only a swap that carries state takes those from `Forward` to `Transfer`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Phase {
    /// Waiting for earlier swaps of the same objects.
    Queue,
    /// Checking and constructing the new version. Callers notice nothing.
    Prepare,
    /// Waiting for a grace period, after which every call is counted.
    Forward,
    /// Waiting for blocking and async calls. New ones may be delayed; short calls flow.
    Drain,
    /// Waiting for short calls. All new calls are delayed.
    Block,
    /// Saving, restoring and checking. All new calls are delayed.
    Transfer,
    /// Serving from the old version, between one attempt and the next.
    Retry,
    /// Publishing the new version.
    Complete,
    /// Waiting, before `Forward`, for [objects](crate::SwapOptions::wait_for_objects) that the old
    /// version has returned. Nobody is delayed.
    Objects,
}

impl Phase {
    pub(crate) const COUNT: usize = Self::Objects as usize + 1;

    fn obstacle(self) -> &'static str {
        match self {
            Self::Queue => "an earlier swap of it is still under way",
            Self::Forward => {
                "a short call or a pinned handle in its registry has not ended; \
                 if the swap was started from inside a call, use `Registry::start_swap`"
            }
            Self::Drain => {
                "a blocking or async call never came out, or they overlap for longer than \
                 the deadline or `max_delay` allows"
            }
            Self::Block => "its short calls were never all out at once",
            Self::Transfer => {
                "calls got in while its state was being carried; see `SwapOptions::max_pause`"
            }
            Self::Objects => "an object that it returned has not been dropped",
            Self::Prepare | Self::Retry | Self::Complete => "it ran out of time",
        }
    }
}

impl Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

pub(crate) fn list(items: &[impl Display]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

/// [`list`], cut short if there are many.
fn first_few(items: &[impl Display]) -> String {
    match items.split_at_checked(10) {
        Some((first, rest)) if !rest.is_empty() => {
            format!("{} and {} more", list(first), rest.len())
        }
        _ => list(items),
    }
}
