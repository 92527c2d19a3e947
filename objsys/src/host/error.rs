//! The errors of a registry's operations, and the phases of a swap.

use std::fmt::{self, Display};
use std::time::Duration;

use serde::Serialize;

use crate::host::events::Delays;
use crate::host::loader::{Holder, OpenError};
use crate::host::manifest::Mismatch;

/// Why an operation on a [`Registry`](crate::Registry) failed.
///
/// After a failed swap, the old versions go on serving. The one exception is
/// [`PartlyUpdated`](Self::PartlyUpdated): the objects that it names still have their old versions,
/// and the others have new ones.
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
    /// A file could not be opened. With this variant, a function that returns `Error` can use `?`
    /// on an [`OpenError`] too.
    #[error(transparent)]
    Open(#[from] OpenError),

    /// No object has this name.
    #[error("no object is named `{object}`")]
    #[non_exhaustive]
    NotFound { object: String },

    /// Another object already has this name, or a group swap names one object twice.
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

    /// Several of the plugin's classes have the interface. Choose one with
    /// [`Plugin::class`](crate::Plugin::class).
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

    /// The new version cannot restore the old version's state, and the swap was not told to
    /// [discard](crate::SwapOptions::discard_state) that state.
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

    /// The swap reached its deadline in `phase`, or found that it could not succeed before the
    /// deadline.
    ///
    /// If carrying the state takes longer than callers may be paused, `needed_pause` is an estimate
    /// of the pause that the swap would need.
    #[error("the swap of `{object}` {}", timeout(*deadline, *phase, *needed_pause))]
    #[non_exhaustive]
    TimedOut {
        object: String,
        deadline: Duration,
        phase: Phase,
        needed_pause: Option<Duration>,
        delays: Delays,
    },

    /// A swap that carries state was started from inside a call to the same object, so the swap
    /// would have waited for its own caller. Use
    /// [`Registry::start_swap`](crate::Registry::start_swap) there.
    #[error("cannot swap `{object}` from inside a call to it; use `Registry::start_swap`")]
    #[non_exhaustive]
    InsideCall { object: String },

    /// Some objects were swapped, but those in `left_behind` still have their old versions. Either
    /// they were created while their class was being updated, or a [lazy](crate::SwapOptions::lazy)
    /// swap could not swap them.
    #[error("the objects are updated, except for {}: {cause}", first_few(left_behind))]
    #[non_exhaustive]
    PartlyUpdated {
        left_behind: Vec<String>,
        #[source]
        cause: Box<Error>,
    },

    /// [`Retirement::wait`](crate::Retirement::wait) ended before a version was destroyed, or
    /// before its code was unmapped. `holders` says why.
    #[error("`{object}` is retired but not gone: {}", list(holders))]
    #[non_exhaustive]
    StillHeld { object: String, holders: Vec<Holder> },

    /// Every version of the object has been destroyed, but one of the destructors panicked.
    #[error("the destructor of `{object}` {message}")]
    #[non_exhaustive]
    Destructor { object: String, message: String },

    /// The registry was inherited through `fork`. The child process can call the objects that it
    /// inherited, but cannot change their registry.
    #[error("the registry was made before this process forked; make a new one in the child")]
    Forked,

    /// A registry was used inside a plugin. A plugin cannot be a host.
    #[error("a registry cannot be used inside a plugin; look objects up through its `Context`")]
    InsidePlugin,

    /// The operating system refused a request, such as for a new thread or a memory barrier.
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
    /// How a failed swap delayed calls. It is `None` for the kinds of error that do not record
    /// delays, such as those that come before the swap waits for any call.
    ///
    /// The registry's `SwapFailed` [event](crate::status::EventKind) has the delays for every kind
    /// of error.
    ///
    /// ```
    #[doc = include_str!("registry/example.rs.in")]
    /// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// let options = SwapOptions::new().check::<dyn Clock>(|_| Err("it is not ready".into()));
    /// let error = registry.swap_with("clock", fixed(2), &options).unwrap_err();
    /// assert_eq!(error.delays().map(|delays| delays.calls), Some(0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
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

    /// Whether the swap failed for a reason other than that the object was busy or unloaded. Such
    /// an error suggests that the new version is at fault.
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

    /// An [`Error::System`] with the message `what: cause`.
    pub(crate) fn system(
        what: &str,
        cause: impl std::error::Error + Send + Sync + 'static,
    ) -> Self {
        Self::System { message: format!("{what}: {cause}"), cause: Some(Box::new(cause)) }
    }

    pub(crate) fn unencodable_config(object: &str, cause: &str) -> Self {
        let message = format!("cannot encode the configuration: {cause}");
        Self::Construct { object: object.to_owned(), message }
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

/// A step of a swap. The steps from `Forward` to `Retry` are needed only to carry state.
///
/// ```
#[doc = include_str!("registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let report = registry.swap("clock", fixed(2))?;
/// println!("constructing it took {:?}", report.time_in(objsys::Phase::Prepare));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Phase {
    /// Waiting for earlier swaps of the same objects.
    Queue,
    /// Checking and constructing the new version. Callers notice nothing.
    Prepare,
    /// Routing all calls so that the swap can count them, and waiting a grace period for the calls
    /// that began uncounted.
    Forward,
    /// Waiting for blocking and async calls to end. New calls of those kinds may be delayed, but
    /// short calls are not.
    Drain,
    /// Waiting for short calls to end. All new calls are delayed.
    Block,
    /// Saving, restoring and checking. All new calls are delayed.
    Transfer,
    /// Serving from the old version, between one attempt and the next.
    Retry,
    /// Publishing the new version.
    Complete,
    /// Waiting for the [objects](crate::SwapOptions::wait_for_objects) that the old version's
    /// methods have returned to be dropped. This step comes before `Forward`, and delays no call.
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

pub(crate) fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// Like [`list`], but it names only the first ten items, and counts the rest.
fn first_few(items: &[impl Display]) -> String {
    match items.split_at_checked(10) {
        Some((first, rest)) if !rest.is_empty() => {
            format!("{} and {} more", list(first), rest.len())
        }
        _ => list(items),
    }
}
