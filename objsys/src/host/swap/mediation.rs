//! Getting every call out of the old versions, and carrying their state while none is inside.
//!
//! An attempt drains the long calls, blocks the short ones, and transfers. Each step is bounded.
//! When a bound passes, the gate reopens, and the next attempt gets longer ones.

use std::ops::Range;
use std::ptr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use generations::WaitError;

use super::member::Member;
use super::progress::Progress;
use super::usher::Usher;
use crate::host::error::{Error, Phase};
use crate::host::object::{Gate, Released, Runtime, Slot, is_inside};
use crate::host::wait::after;
use crate::plugin::abi::notice;
use crate::plugin::boundary::shared::Reference;

/// The first attempt's bounds on waiting for long calls, and for short ones.
const FIRST_DRAIN: Duration = Duration::from_millis(150);
const FIRST_BLOCK: Duration = Duration::from_millis(6);
/// A wait is left alone for this part of its bound. In the rest, an [`Usher`] lets calls in.
const UNAIDED_PART: u32 = 3;
/// The part of a bound that the usher takes for a standstill.
const STANDSTILL_PART: u32 = 192;
/// The limits of the rest between attempts.
const SHORTEST_REST: Duration = Duration::from_millis(1);
const LONGEST_REST: Duration = Duration::from_millis(50);
/// How often the wait for the grace period looks for an unload.
const FORWARD_SLICE: Duration = Duration::from_millis(20);

/// A gate in front of the objects whose state is carried. Dropping it takes it away again.
pub struct Mediation {
    gate: Arc<Gate>,
    runtime: Arc<Runtime>,
    /// The slots whose routes still lead to the gate.
    slots: Vec<Arc<Slot>>,
    /// From when short calls are held back, and until when at most, if they are.
    pause: Option<Range<Instant>>,
}

/// The members whose calls have to end.
fn stateful(members: &[Member]) -> impl Iterator<Item = &Member> {
    members.iter().filter(|member| member.format.is_some())
}

/// Those of a member that was unloaded meanwhile no longer count.
fn holds(members: &[Member]) -> usize {
    let held = stateful(members).filter(|it| it.old.holds() > 0 && !it.slot.is_unloaded());
    held.map(|member| member.old.holds()).sum()
}

impl Mediation {
    /// Puts the gate in place, and waits until no call is left that it has not counted.
    pub fn forward(
        runtime: &Arc<Runtime>,
        members: &[Member],
        progress: &mut Progress,
    ) -> Result<Self, Error> {
        if let Some(member) = stateful(members)
            .find(|it| is_inside(|inside| ptr::eq(inside, &*it.old)) && !it.slot.is_unloaded())
        {
            return Err(Error::InsideCall { object: member.slot.name() });
        }
        progress.enter(Phase::Forward);
        let slots = stateful(members).map(|member| member.slot.clone()).collect();
        let mediation = Self {
            gate: progress.ticket.gate().clone(),
            runtime: runtime.clone(),
            slots,
            pause: None,
        };
        mediation.route_through(Some(&mediation.gate));

        // Most end within a slice, and then no background thread has to be woken for them.
        let left = progress.deadline.saturating_duration_since(Instant::now());
        if runtime.domain.synchronize_timeout(left.min(FORWARD_SLICE)).is_ok() {
            return Ok(mediation);
        }
        let grace_period = runtime.domain.grace_period();
        loop {
            let left = progress.deadline.saturating_duration_since(Instant::now());
            match grace_period.wait(left.min(FORWARD_SLICE)) {
                Ok(()) => return Ok(mediation),
                Err(WaitError::TimedOut) if left.is_zero() => {
                    return Err(progress.timed_out(Phase::Forward));
                }
                Err(WaitError::TimedOut) => progress.check_loaded(members)?,
                Err(error) => {
                    return Err(Error::System { message: error.to_string() });
                }
            }
        }
    }

    /// On `Ok`, every new version has its state and has passed its checks, and the gate is sealed.
    pub fn carry_state(
        &mut self,
        members: &mut [Member],
        directory: &Reference,
        progress: &mut Progress,
    ) -> Result<(), Error> {
        let (mut drain_bound, mut block_bound) = (FIRST_DRAIN, FIRST_BLOCK);
        loop {
            progress.report.attempts += 1;
            // Half of the pause is left for the transfer.
            block_bound = block_bound.min(progress.options.max_pause / 2);
            let attempt = self.attempt(members, drain_bound, block_bound, progress);
            let Some(attempt) = attempt.transpose() else {
                return Ok(());
            };

            // The notice comes before the reopening, or a restarted call would restart again. But
            // short calls must not wait for it.
            self.end_pause(progress);
            self.gate.unblock();
            stateful(members).for_each(|member| member.old.notify(notice::SWAP_WITHDRAWN));
            self.gate.reopen();

            let stuck_in = attempt?;
            let rest = match stuck_in {
                Phase::Drain => grow(&mut drain_bound, 3) / 24,
                Phase::Block => grow(&mut block_bound, 2) / 2,
                _ => LONGEST_REST,
            };
            let rest = rest.clamp(SHORTEST_REST, LONGEST_REST);
            let next = progress.deadline.min(progress.enter(Phase::Retry) + rest);
            progress.wait(members, next, || None::<()>)?;
            if next == progress.deadline {
                return Err(progress.timed_out(stuck_in));
            }
            members.iter_mut().try_for_each(|member| member.refresh(directory))?;
        }
    }

    /// Returns the phase whose bound passed, if one did.
    fn attempt(
        &mut self,
        members: &mut [Member],
        drain_bound: Duration,
        block_bound: Duration,
        progress: &mut Progress,
    ) -> Result<Option<Phase>, Error> {
        progress.enter(Phase::Drain);
        self.gate.drain(progress.within(drain_bound));
        stateful(members).for_each(|member| member.old.notify(notice::SWAP_WAITING));
        let drained = || (holds(members) == 0).then_some(());
        let Some(()) = self.clear(members, drain_bound, progress, drained, || holds(members))?
        else {
            return Ok(Some(Phase::Drain));
        };

        let pause = progress.enter(Phase::Block)..progress.within(progress.options.max_pause);
        self.gate.block(pause.end);
        self.pause = Some(pause);
        let quiet = || self.gate.quiet(|| holds(members) == 0);
        let inside = || self.gate.running() + holds(members);
        let Some(quiet) = self.clear(members, block_bound, progress, quiet, inside)? else {
            return Ok(Some(Phase::Block));
        };

        progress.enter(Phase::Transfer);
        for member in members.iter_mut().filter(|member| !member.slot.is_unloaded()) {
            member.carry_state()?;
        }
        if !progress.options.checks.is_empty() {
            let mut restored = stateful(members).filter(|member| !member.slot.is_unloaded());
            restored.try_for_each(|member| member.check(&progress.options))?;
        }
        if !self.gate.seal(quiet) {
            return Ok(Some(Phase::Transfer));
        }
        // No caller can end the pause any more.
        if let Some(pause) = &mut self.pause {
            pause.end = after(Duration::MAX);
        }
        Ok(None)
    }

    /// Waits, for at most `bound`, until the calls that `inside` counts are out, as `out` tells.
    fn clear<T>(
        &self,
        members: &[Member],
        bound: Duration,
        progress: &Progress,
        out: impl Fn() -> Option<T>,
        inside: impl Fn() -> usize,
    ) -> Result<Option<T>, Error> {
        let limit = progress.within(bound);
        let unaided = progress.wait(members, progress.within(bound / UNAIDED_PART), &out)?;
        if unaided.is_some() {
            return Ok(unaided);
        }
        let mut usher = Usher::new(&self.gate, bound / STANDSTILL_PART);
        progress.wait(members, limit, || {
            out().or_else(|| {
                usher.observe(inside());
                None
            })
        })
    }

    /// Lets the callers go, once the new versions are published.
    pub fn release(&mut self, progress: &mut Progress) -> Released {
        self.end_pause(progress);
        let released = self.gate.finish();
        self.slots.clear();
        released
    }

    /// Gives up after the gate was sealed. No limit would free its callers, so they go first.
    pub fn withdraw(self, members: &[Member]) {
        drop(self);
        stateful(members).for_each(|member| member.old.notify(notice::SWAP_WITHDRAWN));
    }

    fn end_pause(&mut self, progress: &mut Progress) {
        if let Some(Range { start, end }) = self.pause.take() {
            let paused = Instant::now().min(end).saturating_duration_since(start);
            progress.report.paused = progress.report.paused.max(paused);
        }
    }

    fn route_through(&self, gate: Option<&Arc<Gate>>) {
        let control = self.runtime.control();
        self.slots.iter().for_each(|slot| slot.set_gate(&control, gate));
    }
}

impl Drop for Mediation {
    fn drop(&mut self) {
        if !self.slots.is_empty() {
            self.route_through(None);
            self.gate.finish();
        }
    }
}

/// Multiplies `bound`, and returns what it was.
fn grow(bound: &mut Duration, factor: u32) -> Duration {
    std::mem::replace(bound, bound.saturating_mul(factor))
}
