//! Counts the objects that a version's methods have made and that are still alive.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};

use super::inside::{Callee, run_inside_object, with_innermost};
use super::retired::Counts;
use crate::plugin::boundary::shared::Maker;

/// There are two batches, so that a swap can wait for the earlier objects while more are made.
#[derive(Default)]
pub struct HandedOut {
    batches: [AtomicU32; 2],
    /// The batch that new objects join. An object that joins the other is only waited for sooner.
    current: AtomicBool,
}

/// One object's part of the count, which it gives up when it has been destroyed.
pub struct HandedOutObject {
    counts: Arc<Counts>,
    batch: usize,
    made_by_plugin: bool,
}

impl HandedOut {
    pub fn begin_next_batch(&self) {
        self.current.fetch_not(Relaxed);
    }

    /// How many are left of those made before the current batch began.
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
    /// Counts a new object for the version that this thread is inside, or whose object it is inside.
    ///
    /// An object that the host makes in a plugin's callback is not the plugin's, nor the other way
    /// round, so the two must be on the same side.
    pub fn new(made_by_plugin: bool) -> Option<Self> {
        let (counts, batch) = with_innermost(|callee| match callee {
            Callee::Version(version) => {
                let batch = version.handed_out().current.load(Relaxed).into();
                // The code of a linked plugin, and an adopted library's adapter, are the host's.
                let is_loaded =
                    version.code.origin.plugin.is_some() && version.code.library.is_some();
                (is_loaded == made_by_plugin).then(|| (version.counts().clone(), batch))
            }
            // In its parent's batch, the count does not reach zero between the two.
            Callee::Object(parent) => (parent.made_by_plugin == made_by_plugin)
                .then(|| (parent.counts.clone(), parent.batch)),
        })??;
        // The call that makes it has a pass, a hold or a counted object, whose release orders this
        // before `save`.
        counts.handed_out.batches[batch].fetch_add(1, Relaxed);
        Some(Self { counts, batch, made_by_plugin })
    }
}

impl Maker for HandedOutObject {
    fn run(&self, call: &mut dyn FnMut()) {
        run_inside_object(self, call);
    }
}

impl Drop for HandedOutObject {
    fn drop(&mut self) {
        self.counts.handed_out.batches[self.batch].fetch_sub(1, Release);
    }
}
