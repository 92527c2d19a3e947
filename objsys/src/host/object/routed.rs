//! A call that does not take the direct path. It runs the interposers, passes the gate, and enters
//! the current version. If the method asks to be restarted, the call goes back to the gate.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use super::gate::{Arrival, Tracked, Waiter};
use super::inside::{is_inside, is_inside_short, run_inside, run_inside_short, thread_number};
use super::interposed::{Notes, Status, kind_of};
use super::interposer::{Call, CallOutcome};
use super::slot::{Route, Slot, gate_id};
use super::version::{Hold, Version};
use crate::host::wait::Backoff;
use crate::plugin::abi::{Fault, Kind, Object};
use crate::plugin::boundary::failure::Failure;

/// Calls the method, and returns 0 or the kind of the fault that it met.
pub type Body<'a> = &'a mut dyn FnMut(&Object) -> u32;

impl Slot {
    /// Makes a short or a blocking call. `Ok` means that the method ran, and that the call's result
    /// is that of the last run of `body`.
    #[inline]
    pub fn call(
        &self,
        method: &str,
        kind: Kind,
        mut body: impl FnMut(&Object) -> u32,
    ) -> Result<(), Failure> {
        let call = Call { object: &self.record.name, method, kind };
        let status = self.interposers.around(&call, || {
            if call.is_short() {
                let guard = self.enter();
                if let Route { version: Some(version), gate: None, .. } = self.route(&guard) {
                    return Ok(run_inside_short(version, || body(&version.object)) as usize);
                }
            }
            RoutedCall::run_to_end(self, &call, &mut body)
        });
        status.map(drop)
    }
}

/// An async call, from before its first poll until its future is dropped.
pub struct AsyncCall<'a> {
    routed: RoutedCall<'a>,
    /// `None` before the first poll.
    notes: Option<Notes>,
    outcome: CallOutcome,
}

impl<'a> AsyncCall<'a> {
    pub fn new(slot: &'a Slot, method: &'a str) -> Self {
        let call = Call { object: &slot.record.name, method, kind: Kind::Async };
        Self { routed: RoutedCall::new(slot, call), notes: None, outcome: CallOutcome::Cancelled }
    }

    /// Like [`Slot::call`], but instead of waiting it returns a `PENDING` failure.
    pub fn poll(&mut self, waker: &Waker, body: Body<'_>) -> Result<(), Failure> {
        let (routed, is_first) = (&mut self.routed, self.notes.is_none());
        let notes = self.notes.get_or_insert_default();
        let begun =
            if is_first { notes.begin(&routed.slot.interposers, &routed.call) } else { Ok(()) };
        let status =
            begun.and_then(|()| notes.around(|| Ok(routed.run(Some(waker), body)? as usize)));
        match kind_of(&status) {
            Fault::PENDING => {}
            ended => self.outcome = CallOutcome::from_status(ended),
        }
        status.map(drop)
    }
}

impl Drop for AsyncCall<'_> {
    fn drop(&mut self) {
        self.routed.end();
        self.notes.iter_mut().for_each(|notes| notes.end(&self.routed.call, self.outcome));
    }
}

/// A call that is past its interposers.
struct RoutedCall<'a> {
    slot: &'a Slot,
    call: Call<'a>,
    /// What the call waits for while a gate delays it.
    waiter: Option<Waiter>,
    /// The version that a blocking or async call is in.
    stay: Option<Stay>,
    /// Whether the call has left a version in order to restart, and has not entered one again yet.
    restarted: bool,
}

/// The result of entering the current version.
enum Entry {
    /// The call has run under a guard, with this status.
    Ran(u32),
    Long(Stay),
}

/// A long call's hold on its version.
enum Stay {
    Plain(Hold),
    Gated(Tracked<Hold>),
}

impl Stay {
    fn version(&self) -> &Version {
        match self {
            Self::Plain(hold) => hold,
            Self::Gated(tracked) => tracked.protection(),
        }
    }
}

impl<'a> RoutedCall<'a> {
    fn new(slot: &'a Slot, call: Call<'a>) -> Self {
        Self { slot, call, waiter: None, stay: None, restarted: false }
    }

    #[inline(never)]
    fn run_to_end(slot: &'a Slot, call: &Call<'a>, body: Body<'_>) -> Status {
        Ok(Self::new(slot, *call).run(None, body)? as usize)
    }

    /// Runs the call until it ends. With a `waker`, it returns a `PENDING` failure instead of
    /// waiting.
    fn run(&mut self, waker: Option<&Waker>, body: Body<'_>) -> Result<u32, Failure> {
        let mut backoff = None;
        loop {
            if self.stay.is_none() {
                match self.enter(waker, body)? {
                    Entry::Ran(status) if status != Fault::RESTART || self.call.is_short() => {
                        return Ok(status);
                    }
                    Entry::Ran(_) => {}
                    Entry::Long(stay) => self.stay = Some(stay),
                }
            }
            let status = self.stay.as_ref().map_or(Fault::RESTART, |stay| {
                if let (Stay::Gated(tracked), Some(waker)) = (stay, waker)
                    && !self.is_forked()
                {
                    tracked.polled(waker);
                }
                run_inside(stay.version(), || body(&stay.version().object))
            });
            if status == Fault::PENDING && self.stay.is_some() {
                return Ok(status);
            }
            self.restarted = status == Fault::RESTART;
            self.leave();
            if !self.restarted {
                return Ok(status);
            }
            // This yields before the restart, so that a method that restarts endlessly does not use
            // up a whole thread.
            match waker {
                Some(waker) => {
                    waker.wake_by_ref();
                    return Err(pending());
                }
                None => backoff.get_or_insert_with(Backoff::new).pause(),
            }
        }
    }

    fn enter(&mut self, waker: Option<&Waker>, body: Body<'_>) -> Result<Entry, Failure> {
        let (slot, short) = (self.slot, self.call.is_short());
        let mut run_short =
            |version: &Version| Entry::Ran(run_inside_short(version, || body(&version.object)));
        loop {
            match (&self.waiter, waker) {
                (Some(_), _) if self.is_forked() => self.stop_waiting(),
                (Some(waiter), Some(waker)) if waiter.poll(waker).is_pending() => {
                    return Err(pending());
                }
                (Some(waiter), None) => waiter.wait(),
                _ => {}
            }
            let guard = slot.enter();
            let route = slot.route(&guard);
            let version =
                route.version.as_ref().ok_or_else(|| Failure::new(Fault::UNLOADED, ""))?;
            let gate = route.gate.as_ref();
            let behind_gate =
                |it: &Version| gate.is_some_and(|gate| it.gate.load(Relaxed) == gate_id(gate));
            let nested = gate.is_some() && is_inside(behind_gate);
            // A blocking call that is nested in a short call runs under a guard, and takes no hold.
            // Short calls are admitted during a drain, and the drain would never end if they kept
            // adding holds. The guard delays nothing more, since this thread has one anyway until
            // its outer call ends.
            let under_guard = short || (nested && waker.is_none() && is_inside_short(behind_gate));
            if under_guard
                && self.waiter.is_none()
                && let Some(_pass) = gate.and_then(|gate| gate.pass(nested))
            {
                return Ok(run_short(version));
            }
            // A forked child ignores the gate. The swap that set it does not run in the child, and
            // the old version is intact.
            let Some(gate) = gate.filter(|_| !self.is_forked()) else {
                self.stop_waiting();
                return Ok(if short {
                    run_short(version)
                } else {
                    Entry::Long(Stay::Plain(version.hold()))
                });
            };
            let arrival = Arrival {
                method: BuildHasherDefault::<DefaultHasher>::new().hash_one(self.call.method),
                thread: waker.is_none().then(thread_number),
                version: version.counts().id(),
                short,
                restarted: self.restarted,
            };
            if short {
                if let Some(_tracked) = gate.ask(arrival, nested, &mut self.waiter, |pass| pass) {
                    return Ok(run_short(version));
                }
            } else if let Some(tracked) =
                // The hold is taken before the pass is given up, so a swap sees one or both.
                gate.ask(arrival, nested, &mut self.waiter, |_pass| version.hold())
            {
                return Ok(Entry::Long(Stay::Gated(tracked)));
            }
        }
    }

    /// In a forked child, a gate's lock may belong to a thread that is gone.
    fn is_forked(&self) -> bool {
        self.slot.record.runtime.forked()
    }

    fn stop_waiting(&mut self) {
        if let Some(waiter) = self.waiter.take()
            && self.is_forked()
        {
            std::mem::forget(waiter);
        }
    }

    fn leave(&mut self) {
        if let Some(Stay::Gated(mut tracked)) = self.stay.take() {
            tracked.restarts = self.restarted;
            if self.is_forked() {
                tracked.into_protection();
            }
        }
    }

    fn end(&mut self) {
        self.restarted = false;
        self.stop_waiting();
        self.leave();
    }
}

impl Drop for RoutedCall<'_> {
    fn drop(&mut self) {
        self.end();
    }
}

fn pending() -> Failure {
    Failure::new(Fault::PENDING, "")
}
