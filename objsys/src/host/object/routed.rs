//! A call that does not take the direct path: past the interposers, through the gate, into the
//! current version, and round again if it asks to be restarted.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use super::gate::{Arrival, Tracked, Waiter};
use super::inside::{is_inside, is_inside_short, run_inside, run_inside_short, thread_number};
use super::interposer::{self, Call, CallOutcome, Watching};
use super::slot::{Slot, gate_id};
use super::version::{Hold, Version};
use crate::host::wait::Backoff;
use crate::plugin::abi::{Fault, Kind, Object};
use crate::plugin::boundary::failure::Failure;

/// Calls the method, and returns 0 or the kind of the fault that it met.
pub type Body<'a> = &'a mut dyn FnMut(&Object) -> u32;

pub struct RoutedCall<'a> {
    slot: &'a Slot,
    call: Call<'a>,
    /// Outermost first. `None` before the call begins.
    watching: Option<Vec<Box<dyn Watching>>>,
    /// What the call waits for while a gate delays it.
    waiter: Option<Waiter>,
    /// The version that a blocking or async call is in.
    stay: Option<Stay>,
    /// Whether it has come out of a version to be restarted, and has not got in again.
    restarted: bool,
    outcome: CallOutcome,
}

/// What came of trying to get into the current version.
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
    pub fn new(slot: &'a Slot, method: &'a str, kind: Kind) -> Self {
        let call = Call { object: &slot.record.name, method, kind };
        Self {
            slot,
            call,
            watching: None,
            waiter: None,
            stay: None,
            restarted: false,
            outcome: CallOutcome::Cancelled,
        }
    }

    /// Takes the call as far as it goes. With a `waker`, it fails as pending rather than wait.
    ///
    /// `Ok` means that the caller should go by what `body` last met.
    pub fn advance(&mut self, waker: Option<&Waker>, body: Body<'_>) -> Result<(), Failure> {
        let status = self.begin().and_then(|()| {
            self.watching.iter_mut().flatten().for_each(|it| it.enter());
            let status = self.run(waker, body);
            self.watching.iter_mut().flatten().rev().for_each(|it| it.exit());
            status
        });
        match status.as_ref().map_or_else(Failure::kind, |status| *status) {
            Fault::PENDING => {}
            ended => self.outcome = CallOutcome::from_status(ended),
        }
        status.map(drop)
    }

    fn begin(&mut self) -> Result<(), Failure> {
        if self.watching.is_some() {
            return Ok(());
        }
        let stack = self.slot.with_route(|route| route.interposers.to_vec());
        interposer::begin(stack, &self.call, self.watching.insert(Vec::new()))
    }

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
            // A method that restarts for no reason must not take a whole thread with it.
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
            // Short calls flow during a drain, which would never end if they brought holds in. This
            // thread has a guard until its outer call ends, so another delays nothing.
            let under_guard = short || (nested && waker.is_none() && is_inside_short(behind_gate));
            if under_guard
                && self.waiter.is_none()
                && let Some(_pass) = gate.and_then(|gate| gate.pass(nested))
            {
                return Ok(run_short(version));
            }
            // In a forked child, the swap that set a gate is gone, and the old version is whole.
            let Some(gate) = gate.filter(|_| !self.is_forked()) else {
                self.stop_waiting();
                return Ok(if short {
                    run_short(version)
                } else {
                    Entry::Long(Stay::Plain(version.count_again()))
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
                gate
                    .ask(arrival, nested, &mut self.waiter, |_pass| version.count_again())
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
}

impl Drop for RoutedCall<'_> {
    fn drop(&mut self) {
        self.restarted = false;
        self.stop_waiting();
        self.leave();
        for watching in self.watching.take().into_iter().flatten().rev() {
            watching.end(&self.call, self.outcome);
        }
    }
}

fn pending() -> Failure {
    Failure::new(Fault::PENDING, "")
}
