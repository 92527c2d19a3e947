//! Getting every call out of the old versions, and carrying their state while none is inside.
//!
//! One attempt has four steps. It routes all calls through a gate, waits for the blocking and async
//! calls to leave, blocks the short calls, and transfers the state. If the attempt fails, the swap
//! rests before the next one. The longer it has delayed callers, the longer it rests.

mod standstill;
mod transfer;
mod waits;

use std::ptr;
use std::sync::Arc;
use std::task::Wake;
use std::time::{Duration, Instant};

use super::Swaps;
use super::member::Member;
use super::progress::Progress;
use super::tasks::Alarm;
use crate::host::error::{Error, Phase};
use crate::host::events::Delays;
use crate::host::object::{Bounds, Control, Gate, Routing, Runtime, Slot, Wakers, is_inside};
use crate::plugin::abi::notice;

/// How late a call inside may be before the swap admits other calls. The allowance doubles with
/// each attempt, since calls run late on a busy machine.
const FIRST_ALLOWANCE: Duration = Duration::from_millis(16);
const LARGEST_ALLOWANCE: Duration = Duration::from_millis(64);
/// A swap may delay calls for this long in total without resting much. Beyond that, it rests so
/// that the further delay is at most one part in `DELAY_PART` of the swap's age.
const FREE_DELAY: Duration = Duration::from_millis(150);
const DELAY_PART: u32 = 16;
/// The shortest rest. A rest is also at least twice as long as the time for which the last attempt
/// delayed calls.
const SHORTEST_REST: Duration = Duration::from_millis(1);
/// How many transfers may overrun the pause before the swap fails. The first overrun may be due to
/// a busy machine.
const OVERRUNS: u32 = 2;

/// A gate in front of the objects whose state is carried. Dropping this removes the gate.
pub struct Mediation {
    gate: Arc<Gate>,
    swaps: Arc<Swaps>,
    /// The slots that the gate is for, and which of their calls are routed through it now.
    slots: Vec<Arc<Slot>>,
    routing: Routing,
    /// The shortest time that changing the routes of all those slots has taken.
    routing_time: Duration,
    allowance: Duration,
    /// How long a short call is expected to take at most.
    short_length: Duration,
    /// When the swap began to delay short calls, if it is delaying them now.
    paused: Option<Instant>,
    /// Reopens the gate at its limit.
    alarm: Option<Alarm>,
}

/// Why an attempt was given up.
#[derive(Clone, Copy)]
enum Setback {
    /// The calls inside did not leave during this phase, or a new call got in.
    Calls(Phase),
    /// Carrying the state would have needed a pause of this length.
    Overrun(Duration),
}

/// The members whose state is carried, and whose calls therefore have to end.
fn stateful(members: &[Member]) -> impl Iterator<Item = &Member> {
    members.iter().filter(|member| member.format.is_some())
}

struct Expiry(Arc<Gate>);

impl Wake for Expiry {
    fn wake(self: Arc<Self>) {
        self.0.expire();
    }
}

impl Mediation {
    pub fn new(swaps: &Arc<Swaps>, members: &[Member], progress: &Progress) -> Result<Self, Error> {
        if let Some(member) = stateful(members)
            .find(|it| is_inside(|inside| ptr::eq(inside, &*it.old)) && !it.slot.is_unloaded())
        {
            return Err(Error::InsideCall { object: member.slot.name() });
        }
        Ok(Self {
            gate: progress.ticket.gate().clone(),
            swaps: swaps.clone(),
            slots: stateful(members).map(|member| member.slot.clone()).collect(),
            routing: Routing::None,
            routing_time: Duration::MAX,
            allowance: FIRST_ALLOWANCE,
            short_length: Duration::ZERO,
            paused: None,
            alarm: None,
        })
    }

    /// Makes attempts until one succeeds. On `Ok`, every new version has its state and has passed
    /// its checks, and the gate is sealed. The result is the lock under which to publish the new
    /// versions.
    pub async fn carry_state<'r>(
        &mut self,
        runtime: &'r Runtime,
        members: &mut [Member],
        progress: &mut Progress,
    ) -> Result<Control<'r>, Error> {
        let (began, mut delayed, mut overruns) = (Instant::now(), Duration::ZERO, 0);
        loop {
            progress.wait_for_objects(members).await?;
            self.short_length = self.short_length.max(self.forward(members, progress).await?);
            progress.report.attempts += 1;
            let setback = match self.attempt(runtime, members, progress).await {
                Ok(Ok(control)) => return Ok(control),
                Ok(Err(setback)) => Ok(setback),
                Err(error) => Err(error),
            };
            self.give_up_attempt(members, progress);

            let (setback, now) = (setback?, progress.enter(Phase::Retry));
            let before = delayed;
            delayed = self.gate.update(|state| state.waiting.clock(now).time);
            let earned = began + DELAY_PART * delayed.saturating_sub(FREE_DELAY);
            let next = earned.max(now + SHORTEST_REST.max(2 * (delayed - before)));
            let phase = match setback {
                Setback::Calls(phase) => phase,
                Setback::Overrun(needed) => {
                    overruns += 1;
                    if overruns == OVERRUNS || next + needed > progress.deadline {
                        let (object, deadline) =
                            (progress.object.clone(), progress.options.deadline);
                        return Err(Error::timed_out(
                            object,
                            deadline,
                            Phase::Transfer,
                            Some(needed),
                        ));
                    }
                    Phase::Transfer
                }
            };
            self.route(Routing::LongCalls);
            self.wait(members, next.min(progress.deadline), progress, |_| None::<()>).await?;
            if next >= progress.deadline {
                return Err(progress.timed_out(phase));
            }
            self.allowance = LARGEST_ALLOWANCE.min(2 * self.allowance);
            // If the short calls did not leave in time, they are longer than was estimated.
            self.short_length = match phase {
                Phase::Block => 2 * self.short_length + SHORTEST_REST,
                _ => Duration::ZERO,
            };
            members.iter_mut().try_for_each(|member| member.refresh(&self.swaps.directory))?;
        }
    }

    async fn attempt<'r>(
        &mut self,
        runtime: &'r Runtime,
        members: &mut [Member],
        progress: &mut Progress,
    ) -> Result<Result<Control<'r>, Setback>, Error> {
        let now = progress.enter(Phase::Drain);
        let older = stateful(members).filter(|member| member.old.holds() > 0);
        let (older, bounds) =
            (older.map(|it| it.old.counts().clone()).collect(), self.bounds(progress));
        self.gate.update(|state| state.policy.begin_attempt(older, bounds, now));
        // While the swap is running a notice, it cannot watch how long a restarted call has waited.
        // So the gate's limit enforces `max_delay` meanwhile.
        let told_by = progress.within(progress.options.max_delay);
        self.set_limit(told_by)?;
        stateful(members).for_each(|member| member.old.notify(notice::SWAP_WAITING));
        if told_by < progress.deadline {
            self.set_limit(progress.deadline)?;
        }
        self.gate.update(|state| state.policy.begin_watching());
        if let Some(phase) = self.drain(members, progress).await? {
            return Ok(Err(Setback::Calls(phase)));
        }
        progress.check_wanted(members)?;

        let oldest = self.gate.update(|state| state.waiting.iter().map(|(_, since)| since).min());
        let waited = oldest.map_or(Duration::ZERO, |since| since.elapsed());
        let options = &progress.options;
        let longest = options.max_pause.min(options.max_delay.saturating_sub(waited));
        let began = progress.enter(Phase::Block);
        let limit = progress.within(longest);
        self.gate.block(limit);
        self.paused = Some(began);
        self.set_limit(limit)?;
        let quiet = match self.block(members, longest, progress).await? {
            Ok(quiet) => quiet,
            Err(phase) => return Ok(Err(Setback::Calls(phase))),
        };
        progress.enter(Phase::Transfer);
        self.transfer(runtime, members, quiet, began..limit, &progress.options)
    }

    /// Tells the old versions that the swap is withdrawn, and admits every call again.
    fn give_up_attempt(&mut self, members: &[Member], progress: &mut Progress) {
        // The notice must come before the gate reopens. Otherwise a restarted call would restart
        // again, and a call could find that its object's worker is still stopped. If the attempt
        // got no further than the drain, only the restarted calls need to wait for the notice.
        if self.paused.is_none() {
            // Even if no alarm can be set, the next call to arrive enforces the limit.
            _ = self.set_limit(progress.within(progress.options.max_delay));
            self.gate.update(|state| {
                state.policy.stop_draining();
                state.waiting.release(Instant::now(), |call| !call.restarted);
            });
        }
        stateful(members).for_each(|member| member.old.notify(notice::SWAP_WITHDRAWN));
        self.gate.reopen();
        self.end_pause(progress);
    }

    /// Releases the waiting callers, once the new versions are published.
    pub fn release(&mut self, progress: &mut Progress) -> Wakers {
        let released = self.gate.finish();
        self.end_pause(progress);
        self.routing = Routing::None;
        released
    }

    /// Gives the swap up after the gate was sealed. A sealed gate ignores its limit, so the callers
    /// are released before the notice is sent, in case the notice is slow.
    pub fn withdraw(&mut self, members: &[Member]) {
        self.take_gate_away();
        stateful(members).for_each(|member| member.old.notify(notice::SWAP_WITHDRAWN));
    }

    pub fn end(mut self) -> Delays {
        self.take_gate_away();
        self.delays()
    }

    fn delays(&self) -> Delays {
        let (calls, longest) = self.gate.update(|state| state.waiting.delays());
        Delays { calls, longest }
    }

    fn bounds(&self, progress: &Progress) -> Bounds {
        let (deadline, max_delay) = (progress.deadline, progress.options.max_delay);
        Bounds { deadline, max_delay, allowance: self.allowance }
    }

    /// Makes sure that no call is delayed past `limit`, whatever the swap is doing then.
    fn set_limit(&mut self, limit: Instant) -> Result<(), Error> {
        self.gate.update(|state| state.limit = Some(limit));
        let alarm = self.swaps.timer.set(limit, Arc::new(Expiry(self.gate.clone())).into());
        self.alarm = Some(alarm.map_err(Error::no_thread)?);
        Ok(())
    }

    fn end_pause(&mut self, progress: &mut Progress) {
        if let Some(began) = self.paused.take() {
            // The pause ended for callers at `max_pause`, even if the swap noticed later, since the
            // first call after that reopens the gate.
            let longest = progress.options.max_pause.max(self.delays().longest);
            progress.report.paused = progress.report.paused.max(began.elapsed().min(longest));
        }
    }

    fn route(&mut self, routing: Routing) {
        if std::mem::replace(&mut self.routing, routing) != routing {
            let (control, began) = (self.swaps.runtime.control(), Instant::now());
            self.slots.iter().for_each(|slot| slot.set_gate(&control, &self.gate, routing));
            self.routing_time = self.routing_time.min(began.elapsed());
        }
    }

    fn take_gate_away(&mut self) {
        if self.routing != Routing::None {
            self.route(Routing::None);
            self.gate.finish();
        }
    }
}

impl Drop for Mediation {
    fn drop(&mut self) {
        self.take_gate_away();
    }
}
