//! Whether a library is still mapped, and why.

use std::fmt;
use std::path::Path;

use objsys_loader::State;
use serde::Serialize;

/// Something that keeps a retired version alive, or its code mapped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case", tag = "kind", content = "detail")]
#[non_exhaustive]
pub enum Holder {
    /// Short calls may still be in flight: a grace period has yet to end.
    Calls,
    /// This many blocking or async calls are in flight.
    BlockingCalls(usize),
    /// The object's destructor has yet to return.
    Destructor,
    /// This many objects or wakers that the plugin handed out are alive.
    Objects(usize),
    /// The plugin has taken this many holds on itself.
    Holds(usize),
    /// This many threads that the plugin started are running.
    Threads(usize),
    /// This many threads have thread-locals that only they may destroy.
    ThreadLocals(usize),
    /// The library stays mapped for good, for this reason.
    Loader(String),
    /// A library that the plugin links, with this file name, has this many threads running. They
    /// could run the plugin's code.
    LinkedThreads(String, usize),
}

impl Holder {
    fn from_loader(holder: objsys_loader::Holder) -> Self {
        use objsys_loader::Holder as Loader;
        match holder {
            Loader::Objects(count) => Self::Objects(count),
            Loader::Holds(count) => Self::Holds(count),
            Loader::Threads(count) => Self::Threads(count),
            Loader::ThreadLocals(count) => Self::ThreadLocals(count),
            Loader::LinkedThreads(name, count) => Self::LinkedThreads(name, count),
            Loader::Permanent(reason) => Self::Loader(reason),
            other => Self::Loader(format!("{other:?}")),
        }
    }

    /// Whether waiting is pointless.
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
            Self::LinkedThreads(name, n) => {
                write!(f, "the threads of {name} ({n} running), which could run the plugin's code")
            }
            Self::Loader(reason) => write!(f, "the loader ({reason})"),
        }
    }
}

/// Where a library is in its life.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Mapping {
    /// It has users.
    InUse,
    /// It has none, but is still mapped. The list is empty while retirement is merely in progress.
    Retired(Vec<Holder>),
    Unmapped,
}

/// Observes a library without using it.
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

    /// Whether it has retired as far as any library can on this system.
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

    /// Calls `hook` once the library is unmapped: on a worker, or here and now if it already is.
    pub(crate) fn on_unmapped(&self, hook: Box<dyn FnOnce() + Send>) {
        self.0.on_unmapped(hook);
    }
}
