//! Whether a library is still mapped, and why.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::image::HoldKind;
use crate::retire::{Outcome, Retirement};
use crate::sys::{Module, locals};

/// Something that keeps a retired library mapped.
///
/// ```
/// use objsys_loader::{Holder, State};
///
/// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
/// # let library = unsafe { objsys_loader::Library::open("libgain.so")? };
/// library.keep_mapped("a callback still points into it");
/// let state = library.close().wait(std::time::Duration::from_secs(60));
/// let State::Retired(holders) = state else { unreachable!() };
/// assert!(matches!(holders[..], [Holder::Permanent(_)]));
/// # Ok::<(), objsys_loader::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Holder {
    /// This many holds for objects and wakers.
    Objects(usize),
    /// This many explicit holds.
    Holds(usize),
    /// This many threads that the library started are running.
    Threads(usize),
    /// This many threads have thread-locals that only they may destroy.
    ThreadLocals(usize),
    /// A library that this one links has threads that could run this one's code. The fields are
    /// that library's file name and the number of its threads.
    LinkedThreads(String, usize),
    /// The library stays mapped for good, for this reason.
    Permanent(String),
}

/// Where a library is in its life.
///
/// ```
/// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
/// # let library = unsafe { objsys_loader::Library::open("libgain.so")? };
/// assert_eq!(library.status().state(), objsys_loader::State::InUse);
/// # Ok::<(), objsys_loader::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// A [`Library`](crate::Library) still refers to the library.
    InUse,
    /// No `Library` refers to the library, but it is still mapped. The list says why. It is empty
    /// if retirement is making progress and waits for nothing.
    Retired(Vec<Holder>),
    /// The library's code and statics are gone.
    Unmapped,
}

/// The resources that an unmapped library's own code acquired and never released.
///
/// Resources that other libraries acquired on its behalf are not counted. That includes memory from
/// C++'s `new`. Every count is zero on processors other than x86-64 and aarch64, and in a process
/// that is not allowed to generate code.
///
/// ```
/// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
/// # let library = unsafe { objsys_loader::Library::open("libgain.so")? };
/// let status = library.close();
/// status.wait(std::time::Duration::from_secs(5));
/// if let Some(left) = status.left_behind() {
///     println!("{} descriptors and {} bytes of heap", left.descriptors, left.heap_bytes);
/// }
/// # Ok::<(), objsys_loader::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeftBehind {
    /// The descriptors that are still open.
    pub descriptors: usize,
    /// The mappings that are still there.
    pub mappings: usize,
    /// The total size of those mappings. Not all of it need be resident in memory.
    pub mapped_bytes: u64,
    /// The bytes that the library allocated, minus those that it freed.
    pub heap_bytes: u64,
    /// Why these were not freed, although [that was asked for](crate::LoadOptions::free_leftovers).
    pub why_not_freed: Option<String>,
}

/// Observes a library without keeping it in use. Two statuses are equal if they observe the same
/// load of a library.
///
/// ```
/// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
/// # let library = unsafe { objsys_loader::Library::open("libgain.so")? };
/// let status = library.close();
/// status.on_unmapped(|| println!("it is gone"));
/// println!("{:?}", status.wait(std::time::Duration::from_secs(5)));
/// # Ok::<(), objsys_loader::Error>(())
/// ```
#[derive(Clone)]
pub struct LibraryStatus(Arc<Retirement>);

impl LibraryStatus {
    pub(crate) fn new(retirement: Arc<Retirement>) -> Self {
        Self(retirement)
    }

    /// The path that the library was opened by.
    pub fn path(&self) -> &Path {
        &self.0.image.path
    }

    /// Waits until the library is unmapped, or is known to stay mapped for good, or `timeout` has
    /// passed. Returns the library's state at that time.
    pub fn wait(&self, timeout: Duration) -> State {
        self.0.wait(timeout);
        self.state()
    }

    /// The library's state now.
    pub fn state(&self) -> State {
        match self.0.outcome() {
            Some(Outcome::Unmapped(_)) => State::Unmapped,
            Some(Outcome::Kept(reason)) => State::Retired(vec![Holder::Permanent(reason.clone())]),
            None if self.0.has_begun() => State::Retired(self.holders()),
            None => State::InUse,
        }
    }

    /// What the library has left behind. `None` until it is unmapped.
    pub fn left_behind(&self) -> Option<&LeftBehind> {
        match self.0.outcome()? {
            Outcome::Unmapped(left) => Some(left),
            Outcome::Kept(_) => None,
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
        .chain(self.0.module.get().into_iter().flat_map(Module::holders))
        .collect()
    }

    /// Calls `hook` on a background thread once the library is unmapped. If it is already unmapped,
    /// `hook` runs at once, on this thread. If the library stays mapped for good, `hook` is never
    /// called.
    pub fn on_unmapped(&self, hook: impl FnOnce() + Send + 'static) {
        self.0.on_unmapped(Box::new(hook));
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
