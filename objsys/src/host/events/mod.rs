//! What has happened in a registry.

mod delays;
mod journal;

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use serde::Serialize;

pub use delays::Delays;
pub use journal::Journal;

/// One step in the life of a registry's objects and libraries.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let events = registry.status().events;
/// assert_eq!(events[0].sequence, 0);
/// assert!(events[0].to_string().starts_with("loaded `clock`"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Event {
    /// The event's number in its registry, counted from 0. A gap in the numbers means that the
    /// receiver missed some events.
    pub sequence: u64,
    /// When it happened.
    pub time: SystemTime,
    /// What happened.
    #[serde(flatten)]
    pub kind: EventKind,
}

/// What an [`Event`] reports. An object's versions are numbered from 1.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// use objsys::status::EventKind;
///
/// let events = registry.subscribe();
/// registry.swap("clock", fixed(2))?;
/// assert!(matches!(events.recv()?.kind, EventKind::Swapped { version: 2, .. }));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields are as their names say")]
pub enum EventKind {
    /// An object was created.
    #[non_exhaustive]
    Loaded { object: String, origin: Origin },
    /// A new version was published.
    #[non_exhaustive]
    Swapped { object: String, version: u64, origin: Origin },
    /// A swap failed. The old versions go on serving, unless the error was
    /// [`PartlyUpdated`](crate::Error::PartlyUpdated), after which some objects have new versions.
    /// For a group, `object` is the name of its first object.
    #[non_exhaustive]
    SwapFailed { object: String, error: String, delays: Delays },
    /// An object was unloaded.
    #[non_exhaustive]
    Unloaded { object: String },
    /// A retired or rejected version was destroyed. `error` is set if its destructor panicked.
    #[non_exhaustive]
    Destroyed { object: String, version: u64, error: Option<String> },
    /// A library's code was unmapped.
    #[non_exhaustive]
    Unmapped { path: PathBuf },
    /// A grace period is taking too long.
    Stalled(Stall),
    /// A configuration was given to a class that takes none.
    #[non_exhaustive]
    ConfigIgnored { object: String, origin: Origin },
}

/// A grace period that is taking too long, because some short calls have not ended.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// if let Some(stall) = registry.status().stall {
///     eprintln!("{} short calls have run for over {:?}", stall.count, stall.age);
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stall {
    /// The CPU on which those calls began.
    pub cpu: usize,
    /// How many calls the grace period is waiting for on that CPU.
    pub count: u64,
    /// How long the grace period has waited.
    pub age: Duration,
    /// The short calls in flight, oldest first. It has only calls to objects with a
    /// [`Tracker`](crate::interpose::Tracker) or a similar interposer.
    pub calls: Vec<ActiveCall>,
}

/// A call in flight, as an interposer such as [`Tracker`](crate::interpose::Tracker) reports it.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// registry.attach("clock", &std::sync::Arc::new(objsys::interpose::Tracker::new()))?;
/// for call in registry.status().calls {
///     println!("{} has been in `{}` for {:?}", call.thread, call.method, call.age);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ActiveCall {
    /// The name and id of the thread that made the call.
    pub thread: String,
    /// The object's name.
    pub object: String,
    /// The method's name.
    pub method: String,
    /// Whether it is a short call. Grace periods wait only for short calls.
    pub short: bool,
    /// How long ago the call began.
    pub age: Duration,
}

/// Where a version's code comes from.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let origin = &registry.status().objects[0].origin;
/// assert!(origin.class.ends_with("Fixed"));
/// assert_eq!(origin.plugin, None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Origin {
    /// The class's name.
    pub class: String,
    /// The plugin's name and version, unless the host implements the class.
    pub plugin: Option<(String, String)>,
    /// The file, if the code is in a plugin or an adopted library.
    pub path: Option<PathBuf>,
}

impl Origin {
    /// Names the plugin without the class, for a message.
    pub(crate) fn whole_plugin(&self) -> String {
        let (name, version) = self.plugin.clone().unwrap_or_default();
        let place = self.path.as_ref().map_or("host".into(), |path| path.display().to_string());
        format!("{name} {version} ({place})")
    }
}

impl Display for Origin {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "`{}`", self.class)?;
        if let Some((name, version)) = &self.plugin {
            write!(f, " of {name} {version}")?;
        }
        match &self.path {
            Some(path) => write!(f, " ({})", path.display()),
            None => f.write_str(" (host)"),
        }
    }
}

impl Display for ActiveCall {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { thread, object, method, age, .. } = self;
        write!(f, "thread {thread} has been in `{method}` of `{object}` for {age:.1?}")
    }
}

impl Display for Stall {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { cpu, count, age, calls } = self;
        write!(f, "a grace period has waited {age:.1?} for {count} short call(s) from CPU {cpu}")?;
        calls.iter().try_for_each(|call| write!(f, "; {call}"))
    }
}

impl Display for Event {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.kind {
            EventKind::Loaded { object, origin } => write!(f, "loaded `{object}` from {origin}"),
            EventKind::Swapped { object, version, origin } => {
                write!(f, "swapped `{object}` to version {version}, from {origin}")
            }
            EventKind::SwapFailed { error, delays, .. } => {
                write!(f, "swap failed: {error}; {delays}")
            }
            EventKind::Unloaded { object } => write!(f, "unloaded `{object}`"),
            EventKind::Destroyed { object, version, error } => {
                write!(f, "destroyed version {version} of `{object}`")?;
                error.iter().try_for_each(|error| write!(f, ", whose destructor {error}"))
            }
            EventKind::Unmapped { path } => write!(f, "unmapped {}", path.display()),
            EventKind::Stalled(stall) => stall.fmt(f),
            EventKind::ConfigIgnored { object, origin } => {
                write!(f, "ignored the configuration of `{object}`, since {origin} takes none")
            }
        }
    }
}
