//! A swap's progress: its phases, its deadline, and the reasons to give up.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::job::Scope;
use super::member::Member;
use super::options::SwapOptions;
use super::queue::Ticket;
use super::report::SwapReport;
use super::tasks::Pacer;
use crate::host::error::{Error, Phase};
use crate::host::wait::after;

pub struct Progress {
    pub ticket: Ticket,
    /// The first object's name, which is used in errors about the whole swap.
    pub object: String,
    pub options: SwapOptions,
    pub deadline: Instant,
    pub scope: Scope,
    /// Whether the swap shares its thread with others, and so must not block it.
    pub in_pool: bool,
    /// For a part of a lazy swap: whether some part has found a fault in the new version.
    pub stopped: Option<Arc<AtomicBool>>,
    pub report: SwapReport,
    phase_began: Instant,
}

impl Progress {
    pub fn new(
        ticket: Ticket,
        object: String,
        options: SwapOptions,
        deadline: Instant,
        scope: Scope,
    ) -> Self {
        let (report, phase_began) = (SwapReport::default(), Instant::now());
        Self {
            ticket,
            object,
            options,
            deadline,
            scope,
            in_pool: false,
            stopped: None,
            report,
            phase_began,
        }
    }

    /// Records that a thread of the pool has begun the swap. The time spent waiting for that thread
    /// does not count towards the deadline.
    pub fn begin_in_pool(&mut self) {
        self.in_pool = true;
        self.deadline += self.phase_began.elapsed();
    }

    pub async fn wait_for_turn(&mut self) -> Result<(), Error> {
        if self.ticket.wait_for_turn(self.deadline).await {
            Ok(())
        } else {
            Err(self.timed_out(Phase::Queue))
        }
    }

    /// Waits, if the options say so, for the objects that the old versions have handed out so far.
    pub async fn wait_for_objects(&mut self, members: &[Member]) -> Result<(), Error> {
        if !self.options.wait_for_objects {
            return Ok(());
        }
        self.enter(Phase::Objects);
        // An earlier swap that gave up may have left objects in the earlier batch. That batch must
        // be empty before it is reused.
        self.wait_for_earlier_batch(members).await?;
        members.iter().for_each(|member| member.old.handed_out().begin_next_batch());
        self.wait_for_earlier_batch(members).await
    }

    async fn wait_for_earlier_batch(&self, members: &[Member]) -> Result<(), Error> {
        let is_out = |it: &Member| it.old.handed_out().earlier() > 0 && !it.slot.is_unloaded();
        let mut pacer = Pacer::new();
        while members.iter().any(is_out) {
            self.check_wanted(members)?;
            if Instant::now() >= self.deadline {
                return Err(self.timed_out(Phase::Objects));
            }
            pacer.pause(false, self.deadline).await;
        }
        Ok(())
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
        Error::timed_out(self.object.clone(), self.options.deadline, phase, None)
    }

    /// Fails if the swap should stop. That is so if one of its objects was unloaded, unless the
    /// swap is of a class. It is also so if another part of the same lazy swap has found a fault.
    pub fn check_wanted(&self, members: &[Member]) -> Result<(), Error> {
        if self.stopped.as_ref().is_some_and(|stopped| stopped.load(Relaxed)) {
            return Err(self.timed_out(Phase::Queue));
        }
        if self.scope == Scope::Class {
            return Ok(());
        }
        let unloaded = members.iter().find(|member| member.slot.is_unloaded());
        unloaded.map_or(Ok(()), |member| Err(Error::Unloaded { object: member.slot.name() }))
    }
}
