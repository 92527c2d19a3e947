//! Threads that call until their objects are unloaded, and keep their own accounts.

use std::ops::AddAssign;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use objsys::{CallError, Handle};

use crate::workload::{ExclusiveLedger, Ledger, StoredLedger, Workload};

#[derive(Clone)]
pub struct Objects {
    pub ledger: Handle<dyn Ledger>,
    pub exclusive: Handle<dyn ExclusiveLedger>,
    pub stored: Handle<dyn StoredLedger>,
    pub stateless: Handle<dyn Workload>,
}

#[derive(Clone, Copy, Default)]
pub struct Calls {
    pub short: u64,
    pub blocking: u64,
    pub awaited: u64,
    pub cancelled: u64,
    pub thread_exits: u64,
    /// One for each of the three ledgers.
    totals: [Totals; 3],
    wrong_results: u64,
}

/// How many calls added one to a ledger, and the sum of the totals that they were told.
#[derive(Clone, Copy, Default)]
struct Totals {
    count: u128,
    sum: u128,
}

impl Calls {
    /// Each ledger's totals must add up as 1, 2, … do. A call that is lost makes the sum smaller,
    /// and one that runs twice makes it larger.
    pub fn are_exact(&self) -> bool {
        let is_exact = |it: &Totals| it.sum == it.count * (it.count + 1) / 2;
        self.wrong_results == 0 && self.totals.iter().all(is_exact)
    }

    fn told(&mut self, ledger: usize, total: u64) {
        self.totals[ledger].count += 1;
        self.totals[ledger].sum += u128::from(total);
    }

    fn check(&mut self, result: u64, argument: u64) {
        self.wrong_results += u64::from(result != argument + 1);
    }
}

impl AddAssign for Calls {
    fn add_assign(&mut self, more: Self) {
        self.short += more.short;
        self.blocking += more.blocking;
        self.awaited += more.awaited;
        self.cancelled += more.cancelled;
        self.thread_exits += more.thread_exits;
        for (totals, more) in self.totals.iter_mut().zip(more.totals) {
            totals.count += more.count;
            totals.sum += more.sum;
        }
        self.wrong_results += more.wrong_results;
    }
}

/// One step of a caller.
pub type Step = fn(&Objects, &mut Calls) -> Result<(), CallError>;

/// A thread for each: more than there are CPUs, so that calls are preempted and migrate.
pub const STEPS: [Step; 7] = [short, short, pinned, blocking, blocking, awaited, on_a_new_thread];

pub fn until_unloaded(step: Step, objects: &Objects) -> Result<Calls, CallError> {
    let mut calls = Calls::default();
    loop {
        match step(objects, &mut calls) {
            Err(CallError::Unloaded { .. }) => return Ok(calls),
            result => result?,
        }
    }
}

/// Runs `$body` with each ledger and its index. They have the same methods, but no common trait.
macro_rules! for_each_ledger {
    ($objects:ident, |$index:ident, $ledger:ident| $body:block) => {
        let ($index, $ledger) = (0, &$objects.ledger);
        $body
        let ($index, $ledger) = (1, &$objects.exclusive);
        $body
        let ($index, $ledger) = (2, &$objects.stored);
        $body
    };
}

fn short(objects: &Objects, calls: &mut Calls) -> Result<(), CallError> {
    for_each_ledger!(objects, |index, ledger| {
        calls.told(index, ledger.add()?);
        calls.short += 1;
    });
    calls.check(objects.stateless.next(calls.short)?, calls.short);
    calls.short += 1;
    Ok(())
}

fn pinned(objects: &Objects, calls: &mut Calls) -> Result<(), CallError> {
    let stateless = Handle::pin(&objects.stateless);
    for _ in 0..100 {
        calls.check(stateless.next(calls.short)?, calls.short);
        calls.short += 1;
    }
    Ok(())
}

fn blocking(objects: &Objects, calls: &mut Calls) -> Result<(), CallError> {
    let sleep = Duration::from_micros(fastrand::u64(..300).saturating_sub(150));
    for_each_ledger!(objects, |index, ledger| {
        calls.told(index, ledger.add_after(sleep)?);
        calls.blocking += 1;
    });
    calls.check(objects.stateless.next_blocking(calls.blocking)?, calls.blocking);
    calls.blocking += 1;
    Ok(())
}

fn awaited(objects: &Objects, calls: &mut Calls) -> Result<(), CallError> {
    for_each_ledger!(objects, |index, ledger| {
        calls.told(index, pollster::block_on(ledger.add_later())?);
        calls.awaited += 1;
        match pin!(ledger.add_later()).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(total) => calls.told(index, total?),
            Poll::Pending => calls.cancelled += 1,
        }
    });
    Ok(())
}

fn on_a_new_thread(objects: &Objects, calls: &mut Calls) -> Result<(), CallError> {
    calls.thread_exits += 1;
    let steps = || [blocking, short, awaited].iter().try_for_each(|step| step(objects, calls));
    thread::scope(|scope| scope.spawn(steps).join().unwrap())
}
