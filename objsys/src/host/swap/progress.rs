//! A swap's clock: its phases, its deadline, and the reasons to give up.

use std::time::{Duration, Instant};

use super::member::Member;
use super::options::SwapOptions;
use super::queue::Ticket;
use super::report::SwapReport;
use crate::host::error::{Error, Phase};
use crate::host::wait::{after, poll_until};

pub struct Progress {
    pub ticket: Ticket,
    /// The first object's name, which errors about the whole swap go by.
    pub object: String,
    pub options: SwapOptions,
    pub deadline: Instant,
    pub skip_unloaded: bool,
    pub report: SwapReport,
    phase_began: Instant,
}

impl Progress {
    pub fn new(
        ticket: Ticket,
        object: String,
        options: SwapOptions,
        deadline: Instant,
        skip_unloaded: bool,
    ) -> Self {
        let (report, phase_began) = (SwapReport::default(), Instant::now());
        Self { ticket, object, options, deadline, skip_unloaded, report, phase_began }
    }

    pub fn wait_for_turn(&self) -> Result<(), Error> {
        if self.ticket.wait_for_turn(self.deadline) {
            Ok(())
        } else {
            Err(self.timed_out(Phase::Queue))
        }
    }

    /// Begins `phase`, and returns the time.
    pub fn enter(&mut self, phase: Phase) -> Instant {
        let now = Instant::now();
        self.report.phases[self.ticket.enter(phase) as usize] += now - self.phase_began;
        self.phase_began = now;
        now
    }

    /// The moment `bound` from now, or the deadline if that is sooner.
    pub fn within(&self, bound: Duration) -> Instant {
        self.deadline.min(after(bound))
    }

    pub fn finish(mut self) -> SwapReport {
        self.enter(Phase::Complete);
        self.report
    }

    pub fn timed_out(&self, phase: Phase) -> Error {
        Error::TimedOut { object: self.object.clone(), deadline: self.options.deadline, phase }
    }

    /// An unload ends the swap, unless it can go on without that object.
    pub fn check_loaded(&self, members: &[Member]) -> Result<(), Error> {
        if self.skip_unloaded {
            return Ok(());
        }
        let unloaded = members.iter().find(|member| member.slot.is_unloaded());
        unloaded.map_or(Ok(()), |member| Err(Error::Unloaded { object: member.slot.name() }))
    }

    /// Returns what `look` finds, or `None` once `limit` has passed.
    pub fn wait<T>(
        &self,
        members: &[Member],
        limit: Instant,
        mut look: impl FnMut() -> Option<T>,
    ) -> Result<Option<T>, Error> {
        poll_until(limit, || look().map(Ok).or_else(|| self.check_loaded(members).err().map(Err)))
            .transpose()
    }
}
