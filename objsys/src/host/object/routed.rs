//! A call that does not take the direct path: past the interposers, through the gate, into the
//! current version, and round again if it asks to be restarted.

use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};

use super::gate::Place;
use super::inside::{is_inside, is_inside_short, run_inside, run_inside_short, thread_mark};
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
    /// Where an async call waits while a gate holds it back.
    place: Option<Place>,
    /// The version that a blocking or async call is in.
    hold: Option<Hold>,
    outcome: CallOutcome,
}

/// What came of trying to get into the current version.
enum Entry {
    /// The call has run under a guard, with this status.
    Ran(u32),
    Hold(Hold),
}

impl<'a> RoutedCall<'a> {
    pub fn new(slot: &'a Slot, method: &'a str, kind: Kind) -> Self {
        let call = Call { object: &slot.record.name, method, kind };
        Self {
            slot,
            call,
            watching: None,
            place: None,
            hold: None,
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
            let entry = match self.hold.take() {
                Some(hold) => Entry::Hold(hold),
                None => self.enter(waker, body)?,
            };
            let status = match entry {
                Entry::Ran(status) => status,
                Entry::Hold(hold) => {
                    let status = run_inside(&hold, || body(&hold.object));
                    self.hold = (status == Fault::PENDING).then_some(hold);
                    status
                }
            };
            if status != Fault::RESTART || self.call.is_short() {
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
        let short = self.call.is_short();
        // In a forked child, the swap that closed a gate is gone, and the old version is whole.
        let forked = || self.slot.record.runtime.forked();
        let (mut obey_gate, mut invited) = (true, false);
        loop {
            match (self.place.take(), waker) {
                (Some(place), _) if forked() => std::mem::forget(place),
                (Some(place), Some(waker)) => match place.poll(waker) {
                    Poll::Ready(is_invited) => invited = is_invited,
                    Poll::Pending => {
                        self.place = Some(place);
                        return Err(pending());
                    }
                },
                _ => {}
            }
            let guard = self.slot.enter();
            let route = self.slot.route(&guard);
            let version =
                route.version.as_ref().ok_or_else(|| Failure::new(Fault::UNLOADED, ""))?;
            let (mut _pass, mut under_guard) = (None, short);
            if let Some(gate) = route.gate.as_ref().filter(|_| obey_gate) {
                let behind_gate = |it: &Version| it.gate.load(Relaxed) == gate_id(gate);
                _pass = gate.admit(short, invited || is_inside(behind_gate));
                if _pass.is_none() {
                    let gate = gate.clone();
                    drop(_pass);
                    drop(guard);
                    let marks = [thread_mark(), self.call.method.as_ptr().addr()];
                    match waker {
                        _ if forked() => obey_gate = false,
                        Some(_) => self.place = Some(gate.join(short, marks)),
                        None => invited = gate.wait(short, marks),
                    }
                    continue;
                }
                // Short calls flow during a drain, which would never end if they brought holds in.
                // This thread has a guard until the outer call ends, so another delays nothing.
                under_guard |= waker.is_none() && is_inside_short(behind_gate);
            }
            // A long call takes its hold before it gives up its pass, so a swap sees one or both.
            return Ok(if under_guard {
                Entry::Ran(run_inside_short(version, || body(&version.object)))
            } else {
                Entry::Hold(version.count_again())
            });
        }
    }
}

impl Drop for RoutedCall<'_> {
    fn drop(&mut self) {
        self.hold = None;
        for watching in self.watching.take().into_iter().flatten().rev() {
            watching.end(&self.call, self.outcome);
        }
    }
}

fn pending() -> Failure {
    Failure::new(Fault::PENDING, "")
}
