//! One CPU's list of callbacks, kept in batches.

use std::mem;

use super::batch::Batch;

/// The most empty batches that a queue keeps for reuse.
const SPARES: usize = 256;

#[derive(Default)]
pub(super) struct Queue {
    open: Batch,
    full: Vec<Batch>,
    /// Empty batches for reuse. Under heavy load, allocating each batch anew would make `malloc`
    /// merge and trim the memory that the callbacks have just freed.
    spare: Vec<Batch>,
}

pub(super) enum Pushed {
    /// The queue was empty, so the reclaimer may be asleep.
    First,
    More,
    /// A batch of this many callbacks is now full.
    Sealed(usize),
}

impl Queue {
    /// Adds a callback that [fits](super::batch::fits). A batch is full when it has `most`
    /// callbacks, or no room for the next.
    #[inline(always)]
    pub(super) fn push(&mut self, callback: impl FnOnce() + Send + 'static, most: usize) -> Pushed {
        let mut sealed = 0;
        if let Err(callback) = self.open.push(callback) {
            sealed = self.open_next(most);
            assert!(self.open.push(callback).is_ok(), "an empty batch has room");
        }
        if self.open.len() == most {
            sealed += self.open_next(most);
        }
        if sealed > 0 {
            Pushed::Sealed(sealed)
        } else if self.open.len() == 1 && self.full.is_empty() {
            Pushed::First
        } else {
            Pushed::More
        }
    }

    /// Seals the open batch, and returns how many callbacks it has.
    #[cold]
    fn open_next(&mut self, most: usize) -> usize {
        let next = self.spare.pop().unwrap_or_else(|| Batch::with_room_for(most));
        let (sealed, batch) = (self.open.len(), mem::replace(&mut self.open, next));
        if sealed > 0 {
            self.full.push(batch);
        }
        sealed
    }

    /// How many callbacks are in the open batch.
    pub(super) fn unsealed(&self) -> usize {
        self.open.len()
    }

    /// Whether a batch has filled since the last `take`.
    pub(super) fn is_busy(&self) -> bool {
        !self.full.is_empty()
    }

    /// Takes every callback. If no batch has filled since the last call, the burst of callbacks is
    /// over, so this also frees the spare batches.
    pub(super) fn take(&mut self) -> Vec<Batch> {
        let mut batches = mem::take(&mut self.full);
        if batches.is_empty() {
            self.spare = Vec::new();
        }
        if self.open.len() > 0 {
            batches.push(mem::replace(&mut self.open, self.spare.pop().unwrap_or_default()));
        }
        batches
    }

    pub(super) fn reuse(&mut self, empty: Batch) {
        if self.spare.len() < SPARES {
            self.spare.push(empty);
        }
    }
}
