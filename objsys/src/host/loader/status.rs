//! Whether a library is still mapped, and why.

use std::fmt;
use std::path::Path;

use objsys_loader::State;
use serde::Serialize;

/// Something that keeps a retired version alive, or its code mapped.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// use objsys::{Error, Handle, Holder};
///
/// // A pinned handle counts as a short call in flight.
/// let pinned = Handle::pin(&clock);
/// let error = registry.unload("clock")?.wait(std::time::Duration::ZERO).unwrap_err();
/// assert!(matches!(error, Error::StillHeld { holders, .. } if holders == [Holder::Calls]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case", tag = "kind", content = "detail")]
#[non_exhaustive]
pub enum Holder {
    /// Short calls may still be in flight, because a grace period has not ended yet.
    Calls,
    /// This many blocking or async calls are in flight.
    BlockingCalls(usize),
    /// The object's destructor has not returned yet.
    Destructor,
    /// This many objects or wakers that the plugin handed out are alive.
    Objects(usize),
    /// The plugin has taken this many holds on itself.
    Holds(usize),
    /// This many threads that the plugin started are running.
    Threads(usize),
    /// This many threads have thread-locals of the plugin that must be destroyed on those threads.
    ThreadLocals(usize),
    /// The library stays mapped until the process ends, for this reason.
    Loader(String),
    /// A library that the plugin links has threads, which could run the plugin's code.
    #[non_exhaustive]
    LinkedThreads {
        /// That library's file name.
        library: String,
        /// How many of its threads are running.
        threads: usize,
    },
}

impl Holder {
    fn from_loader(holder: objsys_loader::Holder) -> Self {
        use objsys_loader::Holder as Loader;
        match holder {
            Loader::Objects(count) => Self::Objects(count),
            Loader::Holds(count) => Self::Holds(count),
            Loader::Threads(count) => Self::Threads(count),
            Loader::ThreadLocals(count) => Self::ThreadLocals(count),
            Loader::LinkedThreads(library, threads) => Self::LinkedThreads { library, threads },
            Loader::Permanent(reason) => Self::Loader(reason),
            other => Self::Loader(format!("{other:?}")),
        }
    }

    /// Whether this holder will never go away, so that waiting for it is pointless.
    pub(crate) fn is_permanent(&self) -> bool {
        matches!(self, Self::Loader(_))
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let s = |count: &usize| if *count == 1 { "" } else { "s" };
        match self {
            Self::Calls => f.write_str("short calls in flight (is this wait inside one?)"),
            Self::BlockingCalls(n) => write!(f, "{n} blocking call{}", s(n)),
            Self::Destructor => write!(f, "the object's destructor"),
            Self::Objects(n) => write!(f, "{n} object{} that the plugin handed out", s(n)),
            Self::Holds(n) => write!(f, "{n} hold{} that the plugin took", s(n)),
            Self::Threads(n) => write!(f, "the plugin's own threads ({n} running)"),
            Self::ThreadLocals(n) => write!(f, "the thread-locals of {n} thread{}", s(n)),
            Self::LinkedThreads { library, threads } => {
                write!(
                    f,
                    "the threads of {library} ({threads} running), which could run the plugin's code"
                )
            }
            Self::Loader(reason) => write!(f, "the loader ({reason})"),
        }
    }
}

/// Where a library is in its life.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Mapping {
    /// The library has users.
    InUse,
    /// The library has no users, but is still mapped. The list is empty if nothing is in the way
    /// and its retirement is still in progress.
    Retired(Vec<Holder>),
    Unmapped,
}

/// Reports a library's state, without counting as one of its users.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LibraryStatus(pub(super) objsys_loader::LibraryStatus);

impl LibraryStatus {
    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn state(&self) -> Mapping {
        match self.0.state() {
            State::Unmapped => Mapping::Unmapped,
            State::Retired(holders) => {
                Mapping::Retired(holders.into_iter().map(Holder::from_loader).collect())
            }
            _ => Mapping::InUse,
        }
    }

    /// Whether the library's retirement is over: it is unmapped, or it stays mapped only because
    /// this system never unmaps code.
    pub(crate) fn is_finished(&self) -> bool {
        match self.0.state() {
            State::Retired(holders) => matches!(
                &holders[..],
                [objsys_loader::Holder::Permanent(reason)]
                    if Some(&**reason) == objsys_loader::Library::REASON_TO_STAY_MAPPED
            ),
            state => state == State::Unmapped,
        }
    }

    /// Calls `hook` on a worker thread once the library is unmapped. If it is unmapped already,
    /// this thread calls `hook` at once.
    pub(crate) fn on_unmapped(&self, hook: Box<dyn FnOnce() + Send>) {
        self.0.on_unmapped(hook);
    }
}
