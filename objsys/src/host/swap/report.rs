//! What a swap did, and how long it took.

use std::time::Duration;

use super::member::Member;
use crate::host::error::Phase;
use crate::host::events::Delays;

/// The result of a swap that succeeded.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let report = registry.swap("clock", fixed(2))?;
/// // A swap that carries no state delays no call.
/// assert_eq!((report.states_carried, report.delays.calls), (0, 0));
/// # Ok::<(), objsys::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SwapReport {
    /// How many objects were swapped.
    pub objects: usize,
    /// How many of those objects had their state carried.
    pub states_carried: usize,
    /// How many attempts the swap made to find a moment with no call inside. It is 0 if the swap
    /// carried no state, and is otherwise usually 1.
    pub attempts: u32,
    /// The longest time for which the swap made every new call wait, including short calls.
    pub paused: Duration,
    /// How many calls of any kind the swap delayed, and the longest delay. A blocking or async call
    /// can wait longer than [`paused`](Self::paused), because it may also wait for earlier calls to
    /// end.
    pub delays: Delays,
    /// How many of the objects that the old versions' methods returned are still alive. Those
    /// objects keep running the old code. See
    /// [`SwapOptions::wait_for_objects`](crate::SwapOptions::wait_for_objects).
    pub live_objects: usize,
    /// The fields of the saved state that the new version did not read, and whose data is therefore
    /// lost. Each field is listed once, by its path in the state.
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

    /// Counts an object that is being published.
    pub(super) fn add(&mut self, member: &Member) {
        self.objects += 1;
        self.states_carried += usize::from(member.format.is_some());
        self.live_objects += member.old.handed_out().all();
        self.add_unread_fields(&member.unread_fields);
    }

    pub(super) fn log(&self) {
        let Self { paused, delays, live_objects, unread_fields, .. } = self;
        if !unread_fields.is_empty() {
            let fields = unread_fields.join(", ");
            tracing::warn!(fields, "the new version did not read some fields of the saved state");
        }
        let total = self.total();
        tracing::info!(?total, ?paused, delays.calls, ?delays.longest, live_objects, "swapped");
    }

    fn add_unread_fields(&mut self, fields: &[String]) {
        for field in fields {
            if let Err(index) = self.unread_fields.binary_search(field) {
                self.unread_fields.insert(index, field.clone());
            }
        }
    }

    /// Adds the report of a swap that ran after this one, including its times.
    pub(crate) fn absorb(&mut self, later: &Self) {
        self.absorb_part(later);
        self.phases.iter_mut().zip(later.phases).for_each(|(sum, time)| *sum += time);
    }

    /// Adds the report of a swap that ran during this one. Its times are not added, since this
    /// swap's times already cover them.
    pub(super) fn absorb_part(&mut self, part: &Self) {
        self.objects += part.objects;
        self.states_carried += part.states_carried;
        self.attempts += part.attempts;
        self.paused = self.paused.max(part.paused);
        self.delays.add(part.delays);
        self.live_objects += part.live_objects;
        self.add_unread_fields(&part.unread_fields);
    }
}
