//! What a swap did, and how long it took.

use std::time::Duration;

use crate::host::error::Phase;

/// The result of a swap that succeeded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SwapReport {
    /// How many objects were swapped.
    pub objects: usize,
    /// How many of them had state carried.
    pub states_carried: usize,
    /// How often the swap held calls back: 0 if it carried no state, and usually 1.
    pub attempts: u32,
    /// The longest time for which it held short calls back.
    pub paused: Duration,
    /// The fields of the saved state that the new version did not read, so that their data is
    /// gone. Each is given once, as its path in the state.
    pub unread_fields: Vec<String>,
    pub(super) phases: [Duration; Phase::COUNT],
}

impl SwapReport {
    /// The time spent in `phase`, over all attempts.
    pub fn time_in(&self, phase: Phase) -> Duration {
        self.phases[phase as usize]
    }

    /// The time from start to finish.
    pub fn total(&self) -> Duration {
        self.phases.iter().sum()
    }

    pub(super) fn add_unread_fields(&mut self, fields: &[String]) {
        for field in fields {
            if let Err(index) = self.unread_fields.binary_search(field) {
                self.unread_fields.insert(index, field.clone());
            }
        }
    }

    /// Adds a swap that followed this one.
    pub(crate) fn absorb(&mut self, later: &Self) {
        self.objects += later.objects;
        self.states_carried += later.states_carried;
        self.attempts += later.attempts;
        self.paused = self.paused.max(later.paused);
        self.add_unread_fields(&later.unread_fields);
        self.phases.iter_mut().zip(later.phases).for_each(|(sum, time)| *sum += time);
    }
}
