//! Decides which blocking and async calls a swap delays, and when.
//!
//! A swap that carries state needs a moment with no call inside the old version. Suppose that the
//! calls inside will end in 2 s. A new call that takes 5 ms is admitted, since it will be out
//! before them. A new call that takes 3 s is delayed, since it would make the swap wait longer. The
//! rule is:
//!
//! **A call is delayed only if the calls inside are expected to end before it would.**
//!
//! The policy learns how long each method takes by watching its calls. It cannot predict the end of
//! some calls, such as one that began before the swap. While such a call is inside, no call is
//! delayed. After that the swap *drains*: it delays the longest calls first, and delays quicker
//! calls only near the end. If a call inside runs later than expected, the policy admits the quick
//! calls again, then the longer ones, and finally gives the drain up. If one of those calls seems to
//! be what the late calls were waiting for, its thread is [not delayed again](helpers).
//!
//! Safety does not depend on any of this, but only on the [gate](super::gate). A wrong prediction
//! only costs time.

mod helpers;
#[cfg(test)]
mod tests;
mod traffic;

use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::gate::{Arrival, DelayClock};
use super::retired::Counts;
use helpers::Helpers;
use traffic::{Inside, Span, Traffic};

/// How many late calls a drain waits for, per call that was inside when the drain began. More than
/// that means that new calls are getting stuck as fast as old calls leave.
const LATE_CALLS: usize = 4;

pub struct Policy {
    stage: Stage,
    traffic: Traffic,
    helpers: Helpers,
    bounds: Bounds,
    /// When the gate last opened to every call, and when the old versions were last notified of the
    /// swap.
    opened: Instant,
    notified: Instant,
    /// The longest that a sleeping call has taken to leave and restart after a notice.
    reaction: Duration,
    /// These two are about futures that their executor left unpolled for a while: when the last of
    /// them ended, and the longest gap between the ends of two of them.
    last_unpolled: Instant,
    unpolled_gap: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// No call is delayed.
    Open,
    /// The old versions are being notified of the swap. From this stage on, a call that restarts is
    /// delayed, since it would only restart again if it were admitted.
    Notifying,
    /// The swap waits until it can predict the end of every call inside.
    Watching,
    Draining {
        /// When the drain began, or when a late call last left, whichever is later.
        progressed: Instant,
        late_calls_left: usize,
    },
}

/// The limits on one attempt.
#[derive(Clone, Copy)]
pub struct Bounds {
    /// A drain does not begin if it is expected to end after `deadline`, or to last longer than
    /// `max_delay`.
    pub deadline: Instant,
    pub max_delay: Duration,
    /// How late a call inside may be before the policy starts to admit calls again, beginning with
    /// the quickest.
    pub allowance: Duration,
}

/// What the gate needs to know about a call that has left.
#[derive(Default)]
pub struct Left {
    pub was_late: bool,
    pub was_last: bool,
    /// It contains the call's waker, which must be dropped outside the gate's lock.
    _call: Option<Inside>,
}

/// The calls that a drain is waiting for, when all of them are late.
pub struct Stuck {
    pub calls: Vec<Arrival>,
    pub late_by: Duration,
}

/// The callers' side.
impl Policy {
    pub fn new(now: Instant) -> Self {
        Self {
            stage: Stage::Open,
            traffic: Traffic::default(),
            helpers: Helpers::default(),
            bounds: Bounds { deadline: now, max_delay: Duration::ZERO, allowance: Duration::ZERO },
            opened: now,
            notified: now,
            reaction: Duration::ZERO,
            last_unpolled: now,
            unpolled_gap: Duration::ZERO,
        }
    }

    /// Whether to admit a call now.
    ///
    /// Each caller asks this itself, instead of leaving it to the swap's thread. When the last call
    /// from before the swap ends, its thread may call again at once. If that new call got in before
    /// the swap noticed, the swap would have to wait for one whole call more.
    pub fn lets_in(&mut self, call: &Arrival, now: Instant) -> bool {
        match self.stage(now) {
            Stage::Open => true,
            _ if call.restarted => false,
            Stage::Notifying | Stage::Watching => true,
            Stage::Draining { progressed, .. } => {
                let last_end = self.ends(|span| span.last_began).max().unwrap_or(now);
                let time_left = last_end.saturating_duration_since(now);
                self.traffic.length(call) < time_left.max(self.overdue(progressed, now))
                    || self.helpers.is_needed(call, &self.traffic)
            }
        }
    }

    /// Returns the call's number.
    pub fn enter(&mut self, call: Arrival, urgent: bool, clock: DelayClock, now: Instant) -> u64 {
        let in_passing = !urgent && matches!(self.stage, Stage::Draining { .. });
        self.traffic.enter(call, in_passing, clock, now)
    }

    pub fn polled(&mut self, number: u64, waker: Waker, now: Instant) -> Option<Waker> {
        self.traffic.polled(number, waker, now)
    }

    pub fn leave(&mut self, number: u64, restarts: bool, clock: DelayClock, now: Instant) -> Left {
        let Some(call) = self.traffic.remove(number).filter(|it| !it.call.short) else {
            return Left::default();
        };
        let was_late = !call.in_passing && now > call.began + self.traffic.length(&call.call);
        if restarts {
            self.reaction = self.reaction.max(now - call.began.max(self.notified));
        } else {
            self.traffic.learn(&call, clock, now);
        }
        if !call.unpolled.is_zero() {
            let gap = now - std::mem::replace(&mut self.last_unpolled, now);
            self.unpolled_gap = self.unpolled_gap.max(gap.min(call.unpolled));
        }
        let is_draining = matches!(self.stage, Stage::Draining { .. });
        if is_draining && !call.in_passing && self.first_end().is_some_and(|end| end < call.began) {
            self.helpers.add(&call.call, &self.traffic, now);
        }
        let mut was_last = false;
        if let Stage::Draining { progressed, late_calls_left } = &mut self.stage {
            was_last = self.traffic.inside().len() == 0;
            if was_late {
                (*progressed, *late_calls_left) = (now, late_calls_left.saturating_sub(1));
            }
        }
        Left { was_late, was_last, _call: Some(call) }
    }

    pub fn open(&mut self, now: Instant) {
        if self.stage != Stage::Open {
            (self.stage, self.opened) = (Stage::Open, now);
        }
    }
}

/// The swap's side.
impl Policy {
    /// Stops waiting for the calls in a version. Drop the result outside the gate's lock.
    pub fn forget(&mut self, version: &Counts) -> impl Sized + use<> {
        self.traffic.forget(version.id())
    }

    /// `older` lists the versions that may still have calls inside from before the gate was set.
    pub fn begin_attempt(&mut self, older: Vec<Arc<Counts>>, bounds: Bounds, now: Instant) {
        self.traffic.set_older(older);
        self.helpers = Helpers::default();
        (self.stage, self.bounds, self.notified) = (Stage::Notifying, bounds, now);
    }

    /// From now on, only calls that restart are delayed.
    pub fn stop_draining(&mut self) {
        self.stage = Stage::Notifying;
    }

    pub fn begin_watching(&mut self) {
        if self.stage == Stage::Notifying {
            self.stage = Stage::Watching;
        }
    }

    /// Returns the stage, after beginning a drain or giving one up if it is time to.
    pub fn stage(&mut self, now: Instant) -> Stage {
        let can_drain = self.stage == Stage::Watching && self.can_drain(now);
        match self.stage {
            Stage::Watching if can_drain => {
                let late_calls_left = LATE_CALLS * (self.traffic.inside().len() + 2);
                self.stage = Stage::Draining { progressed: now, late_calls_left };
            }
            // The drain is given up after two lengths of the longest call. The second length leaves
            // time for a delayed call that the late calls need, once that call is admitted.
            Stage::Draining { progressed, late_calls_left }
                if late_calls_left == 0
                    || self.overdue(progressed, now) > 2 * self.traffic.longest() =>
            {
                self.open(now);
            }
            _ => {}
        }
        self.stage
    }

    /// How long a restarted call may wait for a drain to begin. It allows for other sleeping calls
    /// that take as long to leave as the slowest one so far.
    pub fn restart_allowance(&self) -> Duration {
        self.bounds.allowance + 2 * self.reaction
    }

    pub fn probe(&mut self, now: Instant) -> Vec<Waker> {
        self.traffic.probe(now)
    }

    pub fn length(&self, call: &Arrival) -> Duration {
        self.traffic.length(call)
    }

    pub fn inside(&self) -> impl Iterator<Item = Arrival> {
        self.traffic.inside().map(|inside| inside.call)
    }

    pub fn stuck(&self, now: Instant) -> Option<Stuck> {
        let awaited = || self.traffic.inside().filter(|inside| !inside.in_passing);
        let last_end = awaited().map(|it| it.began + self.traffic.length(&it.call)).max()?;
        let late_by = now.checked_duration_since(last_end)?;
        Some(Stuck { calls: awaited().map(|inside| inside.call).collect(), late_by })
    }

    fn can_drain(&mut self, now: Instant) -> bool {
        let Bounds { deadline, max_delay, .. } = self.bounds;
        let is_foreseen = |span: Span| {
            span.length.is_some_and(|length| {
                // A call that is already late gets one drain, since it may only be waiting to be
                // polled. It gets no second drain after the gate has reopened.
                let failed_before =
                    span.first_began < self.opened && span.first_began + length < now;
                let end = span.last_began + length;
                !failed_before && end <= deadline && end.saturating_duration_since(now) <= max_delay
            })
        };
        !self.traffic.has_older() && self.traffic.spans().all(is_foreseen)
    }

    /// For each method with calls inside, when the call that `began` selects is expected to end.
    fn ends(&self, began: impl Fn(&Span) -> Instant) -> impl Iterator<Item = Instant> {
        let end =
            move |span: Span| began(&span) + span.length.unwrap_or_else(|| self.traffic.longest());
        self.traffic.spans().map(end)
    }

    /// When the first of the calls inside is expected to end.
    fn first_end(&self) -> Option<Instant> {
        self.ends(|span| span.first_began).min()
    }

    /// How late the calls inside are, beyond the allowance.
    fn overdue(&self, progressed: Instant, now: Instant) -> Duration {
        let first_end = self.first_end().unwrap_or(now);
        let late_by = now.saturating_duration_since(first_end.max(progressed));
        late_by.saturating_sub(self.bounds.allowance + 2 * self.unpolled_gap)
    }
}
