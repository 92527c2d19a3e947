//! The three waits of an attempt: for the calls that began before the gate was set, for the
//! blocking and async calls, and for the short calls.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use generations::GracePeriod;

use super::standstill::{Observation, Standstill};
use super::{Mediation, stateful};
use crate::host::error::{Error, Phase};
use crate::host::object::{GateState, Quiet, Routing, Stage, Wakers};
use crate::host::swap::job::Scope;
use crate::host::swap::member::Member;
use crate::host::swap::progress::Progress;
use crate::host::swap::tasks::{self, Pacer};

/// A short call through a gate is many times slower than a direct one. So a wait that lasts longer
/// than this puts short calls back on the direct path until it ends.
const LONG_WAIT: Duration = Duration::from_millis(20);
/// The short calls get this many times their expected length to leave. That leaves time for the
/// calls that they are waiting for.
const BLOCK_LENGTHS: u32 = 8;

/// The members whose calls the swap is waiting for. One that has been unloaded no longer counts.
fn awaited(
    members: &[Member],
    has_calls: impl Fn(&Member) -> bool,
) -> impl Iterator<Item = &Member> {
    stateful(members).filter(move |member| has_calls(member) && !member.slot.is_unloaded())
}

fn has_holds(member: &Member) -> bool {
    member.old.holds() > 0
}

impl Mediation {
    /// Routes all calls through the gate, and waits for the short calls that began before that.
    /// Returns how long the wait took, which is an estimate of how long a short call lasts.
    pub(super) async fn forward(
        &mut self,
        members: &[Member],
        progress: &mut Progress,
    ) -> Result<Duration, Error> {
        progress.enter(Phase::Forward);
        let mut bound = LONG_WAIT;
        loop {
            self.route(Routing::AllCalls);
            let began = Instant::now();
            if self.grace_period(members, progress.within(bound), progress).await? {
                return Ok(began.elapsed());
            }
            self.route(Routing::LongCalls);
            if !self.grace_period(members, progress.deadline, progress).await? {
                return Err(progress.timed_out(Phase::Forward));
            }
            bound = 2 * began.elapsed();
        }
    }

    /// Returns whether the grace period ended by `limit`.
    async fn grace_period(
        &self,
        members: &[Member],
        limit: Instant,
        progress: &Progress,
    ) -> Result<bool, Error> {
        let domain = &self.swaps.runtime.domain;
        // Most grace periods end at once. Waiting on this thread first saves waking a background
        // thread for them.
        let left = limit.saturating_duration_since(Instant::now());
        if !progress.in_pool && domain.synchronize_timeout(left.min(LONG_WAIT / 2)).is_ok() {
            return Ok(true);
        }
        let mut period: GracePeriod = domain.grace_period();
        let look = |waker: &Waker| match Pin::new(&mut period).poll(&mut Context::from_waker(waker))
        {
            Poll::Ready(result) => Some(result),
            Poll::Pending => None,
        };
        let ended = self.wait(members, limit, progress, look).await?.transpose();
        Ok(ended.map_err(|it| Error::system("cannot wait for a grace period", it))?.is_some())
    }

    /// Waits until no blocking or async call is inside, while the gate's policy decides which new
    /// calls to delay. Returns `None` on success, or else the phase in which it gave up.
    pub(super) async fn drain(
        &mut self,
        members: &[Member],
        progress: &Progress,
    ) -> Result<Option<Phase>, Error> {
        let mut standstill = Standstill::new(self.allowance, Duration::ZERO, Instant::now());
        let max_delay = progress.options.max_delay;
        // Rerouting a large class takes time. The limit allows for that, so that it does not
        // reroute the class again during a brief wait for sleeping calls.
        let mut limit = progress.within(LONG_WAIT + 16 * self.routing_time);
        loop {
            let (gate, is_direct) = (&self.gate, self.routing == Routing::LongCalls);
            let look = |_: &Waker| {
                if !is_direct && awaited(members, has_holds).next().is_none() {
                    return Some(Drain::Done);
                }
                match gate.update(|state| watch(state, max_delay, &mut standstill)) {
                    Drain::Begun if !is_direct => None,
                    Drain::Watching => None,
                    other => Some(other),
                }
            };
            match self.wait(members, limit, progress, look).await? {
                Some(Drain::Done) => return Ok(None),
                Some(Drain::Begun) => {
                    // Calls are about to be delayed, and a short call on the direct path may be
                    // waiting for one of them. So the short calls go through the gate again, where
                    // the swap can see them.
                    self.route(Routing::AllCalls);
                    let bound = max_delay.min(self.allowance + self.short_length);
                    if !self.grace_period(members, progress.within(bound), progress).await? {
                        return Ok(Some(Phase::Forward));
                    }
                }
                None if limit < progress.deadline => {
                    if self.gate.update(|state| state.policy.stage(Instant::now()))
                        == Stage::Watching
                    {
                        self.route(Routing::LongCalls);
                    }
                    limit = progress.deadline;
                }
                _ => return Ok(Some(Phase::Drain)),
            }
        }
    }

    /// Waits for a moment with no call inside the blocked gate. It uses at most half of the
    /// `longest` pause, and leaves the rest for the transfer. If no such moment comes, the inner
    /// error is the phase to report.
    pub(super) async fn block(
        &self,
        members: &[Member],
        longest: Duration,
        progress: &Progress,
    ) -> Result<Result<Quiet, Phase>, Error> {
        let bound = (self.allowance + BLOCK_LENGTHS * self.short_length).min(longest / 2);
        let mut standstill = Standstill::new(self.allowance, self.short_length, Instant::now());
        let counts_objects = progress.options.wait_for_objects;
        let unfinished = |member: &Member| {
            member.old.holds() + if counts_objects { member.old.handed_out().all() } else { 0 }
        };
        let others = || awaited(members, |it| unfinished(it) > 0).map(unfinished).sum::<usize>();
        let look = |_: &Waker| {
            if let Some(quiet) = self.gate.quiet(|| others() == 0) {
                // An invited call that entered from now on would make the transfer fail.
                self.gate.update(|state| state.waiting.withdraw_invitations(Instant::now()));
                return Some(quiet);
            }
            let ((passes, admissions), now) = (self.gate.passes(), Instant::now());
            if standstill.observe(Observation { inside: passes + others() as u64, admissions }, now)
            {
                self.gate.update(|GateState { policy, waiting, .. }| {
                    let is_brief = |call: &_| policy.length(call) <= bound / BLOCK_LENGTHS;
                    standstill.invite(policy.inside(), waiting, |it| it.short || is_brief(it), now);
                });
            }
            None
        };
        let quiet = self.wait(members, progress.within(bound), progress, look).await?;
        let has_objects = |member: &Member| counts_objects && member.old.handed_out().all() > 0;
        Ok(quiet.ok_or_else(|| match awaited(members, has_objects).next() {
            Some(_) if self.gate.passes().0 == 0 => Phase::Objects,
            _ => Phase::Block,
        }))
    }

    /// Polls `look` until it returns `Some`, or until `limit` has passed. Before it gives up, it
    /// always calls `look` once after the limit.
    pub(super) async fn wait<T>(
        &self,
        members: &[Member],
        limit: Instant,
        progress: &Progress,
        mut look: impl FnMut(&Waker) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let (waker, mut pacer) = (tasks::waker().await, Pacer::new());
        loop {
            let expired = Instant::now() >= limit;
            if let found @ Some(_) = look(&waker) {
                return Ok(found);
            }
            progress.check_wanted(members)?;
            if expired {
                return Ok(None);
            }
            if progress.scope == Scope::Class {
                for gone in stateful(members).filter(|it| has_holds(it) && it.slot.is_unloaded()) {
                    self.gate.update(|state| state.policy.forget(gone.old.counts()));
                }
            }
            let (anyone_waits, probed) = self.gate.update(|state| {
                // While calls are waiting the swap polls often, so each new waiting call need not
                // wake it.
                state.swap = Some(waker.clone()).filter(|_| state.waiting.is_empty());
                (!state.waiting.is_empty(), state.policy.probe(Instant::now()))
            });
            drop(Wakers::from(probed));
            pacer.pause(anyone_waits || self.paused.is_some(), limit).await;
        }
    }
}

enum Drain {
    Watching,
    Begun,
    Done,
    GivenUp,
}

/// Releases the calls that the policy no longer delays, and invites a wave if the calls inside are
/// stuck.
fn watch(state: &mut GateState, max_delay: Duration, standstill: &mut Standstill) -> Drain {
    let (GateState { policy, waiting, .. }, now) = (state, Instant::now());
    waiting.release(now, |call| policy.lets_in(call, now));
    let longest = waiting.iter().map(|(_, since)| now - since).max().unwrap_or_default();
    match policy.stage(now) {
        _ if longest > max_delay => Drain::GivenUp,
        Stage::Watching if longest <= policy.restart_allowance() => Drain::Watching,
        Stage::Draining { .. } => {
            if let Some(stuck) = policy.stuck(now) {
                let (inside, admissions) = (stuck.calls.len() as u64, waiting.clock(now).admitted);
                if standstill.observe(Observation { inside, admissions }, now) {
                    // Admitting a call makes the drain longer by that call's whole length. So only
                    // calls that are shorter than the present lateness are invited.
                    let is_worth_it = |call: &_| policy.length(call) < stuck.late_by;
                    standstill.invite(stuck.calls.into_iter(), waiting, is_worth_it, now);
                }
            }
            Drain::Begun
        }
        _ => Drain::GivenUp,
    }
}
