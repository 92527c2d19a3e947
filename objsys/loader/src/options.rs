//! What the caller knows about a library that its file does not tell.

/// Options for [`Snapshot::load`](crate::Snapshot::load).
///
/// ```
/// let options = objsys_loader::LoadOptions::new().thread_bound_locals(true);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct LoadOptions {
    pub(crate) thread_bound_locals: bool,
    pub(crate) joins_own_threads: bool,
}

impl LoadOptions {
    /// The options that suit most libraries.
    pub fn new() -> Self {
        Self::default()
    }

    /// Says that the library's thread-locals must be destroyed on their own threads. The library
    /// then stays mapped until those threads end.
    pub fn thread_bound_locals(mut self, bound: bool) -> Self {
        self.thread_bound_locals = bound;
        self
    }

    /// Vouches that the library has ended every thread that cannot be tracked by the time its
    /// `stop` hook returns. Without this, a library that can start such threads stays mapped.
    pub fn joins_own_threads(mut self, joins: bool) -> Self {
        self.joins_own_threads = joins;
        self
    }
}
