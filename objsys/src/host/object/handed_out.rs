//! Counts the live objects, such as cursors or closures, that a version's methods have made.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};

use super::inside::{Callee, run_counting, run_from_adaptor, with_innermost};
use super::retired::Counts;
use crate::plugin::boundary::shared::Maker;

/// The count for one version. It is kept in two batches, so that a swap can wait for the earlier
/// objects while the version goes on making new ones.
#[derive(Default)]
pub struct HandedOut {
    batches: [AtomicU32; 2],
    /// The batch that new objects join. If a race puts a new object in the other batch, the swap
    /// merely waits for that object sooner.
    current: AtomicBool,
}

/// Counts one object. It is dropped after the object has been destroyed.
pub struct HandedOutObject {
    counts: Arc<Counts>,
    batch: usize,
    made_by_plugin: bool,
}

impl HandedOut {
    pub fn begin_next_batch(&self) {
        self.current.fetch_not(Relaxed);
    }

    /// How many of the objects that were made before the current batch began are still alive.
    pub fn earlier(&self) -> usize {
        self.count(!self.current.load(Relaxed))
    }

    pub fn all(&self) -> usize {
        self.count(false) + self.count(true)
    }

    fn count(&self, batch: bool) -> usize {
        // Acquire pairs with the Release in `drop` below, so `save` sees what the objects wrote.
        self.batches[usize::from(batch)].load(Acquire) as usize
    }
}

impl HandedOutObject {
    /// Counts a new object for the version that this thread is inside. If the thread is inside an
    /// object that a version handed out, the new object counts for that version.
    ///
    /// An object counts only if the version's own side made it. For example, if a plugin calls back
    /// into the host and the host makes an object, that object is not the plugin's. The same is
    /// true the other way round. An adaptor is the host's code, but its objects count as well.
    pub fn new(made_by_plugin: bool) -> Option<Self> {
        let (counts, batch) = with_innermost(|callee| match callee {
            Callee::Version(version) | Callee::Instance(version) => {
                let batch = version.handed_out().current.load(Relaxed).into();
                // A linked plugin and an adopted library's adapter both count as the host's code.
                let is_loaded =
                    version.code.origin.plugin.is_some() && version.code.library.is_some();
                let is_in_adaptor = matches!(callee, Callee::Version(_)) && version.has_adaptors();
                (is_loaded == made_by_plugin || is_in_adaptor && !made_by_plugin)
                    .then(|| (version.counts().clone(), batch))
            }
            Callee::Argument => None,
            // The new object joins its parent's batch, so that the batch's count cannot reach zero
            // while either of them is alive.
            Callee::Object(parent) => (parent.made_by_plugin == made_by_plugin)
                .then(|| (parent.counts.clone(), parent.batch)),
        })??;
        // `Relaxed` is enough. The call that makes the object has a pass, a hold or a counted
        // object, and releasing that orders this addition before `save`.
        counts.handed_out.batches[batch].fetch_add(1, Relaxed);
        Some(Self { counts, batch, made_by_plugin })
    }

    /// Runs `make`, which turns an argument into an object. An adaptor's argument is not counted,
    /// since the instance may keep it, and a swap would then wait in vain.
    pub fn make_argument<R>(make: impl FnOnce() -> R) -> R {
        run_from_adaptor(|_| Callee::Argument, make)
    }
}

impl Maker for HandedOutObject {
    fn run(&self, call: &mut dyn FnMut()) {
        run_counting(Callee::Object(self), call);
    }
}

impl Drop for HandedOutObject {
    fn drop(&mut self) {
        self.counts.handed_out.batches[self.batch].fetch_sub(1, Release);
    }
}
