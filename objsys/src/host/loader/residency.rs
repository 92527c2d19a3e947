//! Whether a library is still mapped, and why.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;

use super::image::HoldKind;
use super::locals;
use super::retire::{Hook, Outcome, Retirement};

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
}

impl Holder {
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
#[derive(Clone)]
pub(crate) struct LibraryStatus(Arc<Retirement>);

impl LibraryStatus {
    pub(super) fn new(retirement: Arc<Retirement>) -> Self {
        Self(retirement)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0.image.path
    }

    pub(crate) fn state(&self) -> Mapping {
        match self.0.outcome() {
            Some(Outcome::Unmapped) => Mapping::Unmapped,
            Some(Outcome::Pinned(reason)) => Mapping::Retired(vec![Holder::Loader(reason.clone())]),
            None if self.0.has_begun() => Mapping::Retired(self.holders()),
            None => Mapping::InUse,
        }
    }

    fn holders(&self) -> Vec<Holder> {
        let image = &self.0.image;
        let bound =
            if image.options.thread_bound_locals { locals::threads_using(image) } else { 0 };
        let objects = image.count(HoldKind::Object) + image.count(HoldKind::Waker);
        let some = |count, holder: fn(usize) -> Holder| (count > 0).then(|| holder(count));
        [
            some(objects, Holder::Objects),
            some(image.count(HoldKind::Explicit), Holder::Holds),
            some(image.count(HoldKind::Thread), Holder::Threads),
            some(bound, Holder::ThreadLocals),
        ]
        .into_iter()
        .flatten()
        .collect()
    }

    /// Calls `hook` once the library is unmapped: on the reclaimer, or here and now if it already
    /// is. If it stays mapped for good, `hook` is never called.
    pub(crate) fn on_unmapped(&self, hook: Hook) {
        self.0.on_unmapped(hook);
    }
}

impl PartialEq for LibraryStatus {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for LibraryStatus {}

impl fmt::Debug for LibraryStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LibraryStatus")
            .field("path", &self.path())
            .field("state", &self.state())
            .finish()
    }
}
