//! The shipped gate under loom, driven as `routed.rs` and `mediation` drive it.
//!
//! Each call adds 1 to the total of the version that it reaches. In every interleaving with a few
//! preemptions, all threads must end, and the version that then serves must have every call.
//!
//! The model begins after the swap's grace period, which the generations crate checks for itself.

#[expect(dead_code, reason = "what only counts or ranks calls decides nothing here")]
#[path = "../../../../objsys/src/host/object/gate/mod.rs"]
mod gate;
mod policy;
mod sync;

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gate::{Arrival, Gate, Pass, Tracked};
use loom::sync::atomic::AtomicUsize;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Short,
    Blocking,
    Async,
    /// A blocking call that took its hold before the gate was there.
    Earlier,
}

use Kind::{Async, Blocking, Earlier, Short};

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    /// The swap publishes whether or not the gate seals.
    NoSeal,
    /// A long call gives up its pass before it takes its hold.
    LateHold,
    /// The swap trusts the drain, and does not look at the holds again.
    NoSecondLook,
    /// The gate's word orders nothing.
    RelaxedWord,
}

#[derive(Clone, Copy, Default)]
struct Scenario {
    /// A thread for each, making these calls one inside the other.
    callers: &'static [&'static [Kind]],
    /// Whether the time limits have passed, so that any delayed caller reopens the gate.
    expired: bool,
    /// Whether the swap invites a delayed call in, which may come as late as it likes.
    invites: bool,
    /// Whether the policy goes on admitting long calls during the drain, as it does quick ones.
    admits: bool,
    retries: usize,
    flaw: Option<Flaw>,
}

const GATED: usize = 0;
const OLD: usize = 1;
const NEW: usize = 2;

#[derive(Default)]
struct Version {
    total: AtomicUsize,
    holds: AtomicUsize,
}

struct Object {
    scenario: Scenario,
    gate: Arc<Gate>,
    route: AtomicUsize,
    old: Version,
    new: Version,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Ending {
    Swapped,
    /// A call got in during the transfer.
    NotSealed,
    NotQuiet,
}

/// What a call has that passed the gate at once, or that had to ask.
type Protection<'a> = Result<Pass<'a>, Tracked<Option<Pass<'a>>>>;

impl Object {
    fn has(&self, flaw: Flaw) -> bool {
        self.scenario.flaw == Some(flaw)
    }

    fn call(&self, calls: &[Kind], nested: bool) {
        let Some((&kind, inner)) = calls.split_first() else {
            return;
        };
        let (version, protection) = match kind {
            Earlier => (&self.old, None),
            _ => self.enter(kind, nested),
        };
        if matches!(kind, Blocking | Async) && (protection.is_none() || self.has(Flaw::LateHold)) {
            version.holds.fetch_add(1, Relaxed);
        }
        self.call(inner, true);
        version.total.fetch_add(1, Relaxed);
        if kind != Short {
            version.holds.fetch_sub(1, Release);
        }
        drop(protection);
    }

    fn enter(&self, kind: Kind, nested: bool) -> (&Version, Option<Protection<'_>>) {
        let (short, mut waiter) = (kind == Short, None);
        loop {
            match self.route.load(Acquire) {
                OLD => return (&self.old, None),
                NEW => return (&self.new, None),
                _ => {}
            }
            if let Some(pass) =
                (short && waiter.is_none()).then(|| self.gate.pass(nested)).flatten()
            {
                return (&self.old, Some(Ok(pass)));
            }
            let protect = |pass| {
                if !short && !self.has(Flaw::LateHold) {
                    self.old.holds.fetch_add(1, Relaxed);
                }
                short.then_some(pass)
            };
            let call = Arrival { short, ..Arrival::default() };
            if let Some(tracked) = self.gate.ask(call, nested, &mut waiter, protect) {
                return (&self.old, Some(Err(tracked)));
            }
            match &waiter {
                Some(waiter) if kind == Async => {
                    loom::future::block_on(poll_fn(|context| waiter.poll(context.waker())));
                }
                Some(waiter) => waiter.wait(),
                None => {}
            }
        }
    }

    fn swap(&self) -> Ending {
        let mut ending = self.attempt();
        for retry in 0.. {
            if ending == Ending::Swapped {
                break;
            }
            self.gate.reopen();
            if retry == self.scenario.retries {
                break;
            }
            ending = self.attempt();
        }
        let swapped = ending == Ending::Swapped;
        self.route.store(if swapped { NEW } else { OLD }, Release);
        self.gate.finish();
        ending
    }

    /// Each wait is one look: loom tries it at every moment at which a later look could come.
    fn attempt(&self) -> Ending {
        let hours = if self.scenario.expired { 0 } else { 24 };
        let limit = Instant::now() + Duration::from_secs(3600 * hours);
        let no_holds = || self.old.holds.load(Acquire) == 0;
        self.gate.update(|state| state.policy.draining = !self.scenario.admits);
        if !no_holds() {
            return Ending::NotQuiet;
        }
        self.gate.block(limit);
        if self.scenario.invites {
            self.gate.update(|state| state.waiting.invite(Instant::now(), |_| true));
        }
        let quiet = self.gate.quiet(|| self.has(Flaw::NoSecondLook) || no_holds());
        let Some(quiet) = quiet else {
            return Ending::NotQuiet;
        };
        self.new.total.store(self.old.total.load(Relaxed), Relaxed);
        // The timer fires, but does nothing before the limit.
        self.gate.expire();
        if self.gate.seal(quiet, Instant::now()) || self.has(Flaw::NoSeal) {
            Ending::Swapped
        } else {
            Ending::NotSealed
        }
    }
}

/// Returns each ending that was seen, with whether the total was exact.
fn explore(scenario: Scenario) -> BTreeSet<(Ending, bool)> {
    let seen = Arc::new(Mutex::new(BTreeSet::new()));
    let endings = seen.clone();
    crate::weakened::WEAKENED.set(scenario.flaw == Some(Flaw::RelaxedWord));
    let mut model = loom::model::Builder::new();
    // It takes a third to bring a call in late. `LOOM_MAX_PREEMPTIONS` takes the search further.
    let preemptions = if scenario.invites || scenario.admits { 3 } else { 2 };
    model.preemption_bound.get_or_insert(preemptions);
    model.check(move || {
        let object = Arc::new(Object {
            scenario,
            gate: Arc::new(Gate::new()),
            route: AtomicUsize::new(GATED),
            old: Version::default(),
            new: Version::default(),
        });
        let calls = scenario.callers.concat();
        let earlier = calls.iter().filter(|&&kind| kind == Earlier).count();
        object.old.holds.store(earlier, Relaxed);
        let spawn = |calls| {
            let object = object.clone();
            loom::thread::spawn(move || object.call(calls, false))
        };
        let swap = loom::thread::spawn({
            let object = object.clone();
            move || object.swap()
        });
        let threads = Vec::from_iter(scenario.callers[1..].iter().copied().map(spawn));
        object.call(scenario.callers[0], false);
        let ending = swap.join().unwrap();
        threads.into_iter().for_each(|it| it.join().unwrap());

        let serving = match ending {
            Ending::Swapped => &object.new,
            _ => &object.old,
        };
        let exact = serving.total.load(Relaxed) == calls.len();
        endings.lock().unwrap().insert((ending, exact));
    });
    seen.lock().unwrap().clone()
}

/// Checks that no call is lost, and that the search came to each of these endings.
#[track_caller]
fn verify(scenario: Scenario, endings: &[Ending]) {
    let seen = explore(scenario);
    assert!(seen.iter().all(|&(_, exact)| exact), "{seen:?}");
    let reached = |&ending| seen.contains(&(ending, true));
    assert!(endings.iter().all(reached), "{seen:?}");
}

#[track_caller]
fn catch(flaw: Flaw, scenario: Scenario) {
    let flaw = Some(flaw);
    let seen = explore(Scenario { flaw, ..scenario });
    assert!(seen.contains(&(Ending::Swapped, false)), "{seen:?}");
}

fn calling(callers: &'static [&'static [Kind]]) -> Scenario {
    Scenario { callers, ..Scenario::default() }
}

fn reopening(callers: &'static [&'static [Kind]]) -> Scenario {
    Scenario { expired: true, ..calling(callers) }
}

const USUAL: &[Ending] = &[Ending::Swapped, Ending::NotQuiet];
const ALL: &[Ending] = &[Ending::Swapped, Ending::NotQuiet, Ending::NotSealed];

#[test]
fn each_kind_of_call() {
    let callers: [&[&[Kind]]; 3] = [&[&[Short]], &[&[Blocking]], &[&[Async]]];
    for callers in callers {
        verify(calling(callers), USUAL);
        verify(reopening(callers), ALL);
    }
}

#[test]
fn nested_calls() {
    verify(calling(&[&[Short, Async]]), USUAL);
    verify(calling(&[&[Blocking, Short]]), USUAL);
    verify(calling(&[&[Earlier, Blocking]]), USUAL);
}

#[test]
fn an_invited_call() {
    let callers: [&[&[Kind]]; 3] = [&[&[Short]], &[&[Blocking]], &[&[Async]]];
    for callers in callers {
        let scenario = Scenario { invites: true, ..calling(callers) };
        verify(scenario, ALL);
    }
}

#[test]
fn a_second_attempt() {
    let scenario = Scenario { retries: 1, ..reopening(&[&[Short]]) };
    verify(scenario, USUAL);
}

#[test]
fn two_callers() {
    verify(calling(&[&[Short], &[Blocking]]), USUAL);
}

#[test]
fn two_callers_that_may_reopen() {
    verify(reopening(&[&[Short], &[Async]]), ALL);
}

#[test]
fn publishing_without_the_seal_is_caught() {
    catch(Flaw::NoSeal, reopening(&[&[Short]]));
}

#[test]
fn a_gap_between_pass_and_hold_is_caught() {
    catch(Flaw::LateHold, calling(&[&[Blocking]]));
}

#[test]
fn trusting_the_drain_is_caught() {
    let scenario = Scenario { admits: true, ..calling(&[&[Blocking]]) };
    verify(scenario, USUAL);
    catch(Flaw::NoSecondLook, scenario);
}

#[test]
fn a_relaxed_word_is_caught() {
    catch(Flaw::RelaxedWord, calling(&[&[Short]]));
}
