//! Waiting for rounds. Waiters share a round: one of them carries the token, and the others sleep.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::boost::{Boost, Booster};
use super::token::Token;
use crate::error::WaitError;
use crate::flaw::Flaws;
use crate::read::Counters;
use crate::stats::{Stall, Stats};
use crate::sync::{Condvar, Deadline, Mutex, MutexGuard, contain_panic, lock};
use crate::sys::Process;
use crate::worker::{self, Job, Need, Worker};

type StallHandler = Arc<dyn Fn(&Stall) + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) yielding: bool,
    pub(crate) boost: Option<Boost>,
    pub(crate) stall_after: Duration,
    pub(crate) on_stall: Option<StallHandler>,
    pub(crate) flaws: Flaws,
}

/// A round's number, and a number that is unique to one future which waits for it.
pub(crate) type Ticket = (u64, u64);

pub(crate) struct Rounds {
    pub(crate) counters: Counters,
    pub(crate) process: Process,
    settings: Settings,
    /// This lock is never kept during a wait or while user code runs. It also provides two
    /// orderings: what a waiter did before asking for a round happens before the round starts, and
    /// the round ends before the waiter returns.
    state: Mutex<State>,
    /// Notified when a round ends, and when a carrier gives the token back.
    changed: Condvar,
    /// A background thread that carries the token for futures, and for waiters that have timed out.
    carrier: Worker,
    booster: Option<Booster>,
}

#[derive(Default)]
struct State {
    /// `None` while a thread is carrying the token.
    token: Option<Box<Token>>,
    begun: u64,
    ended: u64,
    /// The number of the round that the background carrier must complete.
    requested: u64,
    sleepers: usize,
    tickets: u64,
    wakers: BTreeMap<Ticket, Waker>,
    stall: Option<Stall>,
    /// The age at which this round is next reported.
    report_at: Duration,
    stall_reports: u64,
    /// A barrier failed, so no round can end again.
    refused: bool,
    /// The domain has been dropped, so any guard that is still counted was forgotten.
    closed: bool,
}

impl State {
    fn outcome(&self, round: u64) -> Poll<Result<(), WaitError>> {
        if self.ended >= round {
            Poll::Ready(Ok(()))
        } else if self.refused {
            Poll::Ready(Err(WaitError::Refused))
        } else {
            Poll::Pending
        }
    }
}

impl Rounds {
    pub(crate) fn new(counters: Counters, settings: Settings) -> Self {
        let token = Token::new(counters.cpus(), settings.yielding, settings.flaws);
        Self {
            counters,
            process: Process::current(),
            booster: settings.boost.and_then(Booster::start),
            settings,
            state: Mutex::new(State { token: Some(Box::new(token)), ..State::default() }),
            changed: Condvar::new(),
            carrier: Worker::default(),
        }
    }

    /// Takes the lock, except in a forked child, where the lock may belong to a thread that no
    /// longer exists.
    fn state(&self) -> Result<MutexGuard<'_, State>, WaitError> {
        if self.process.forked() { Err(WaitError::Forked) } else { Ok(lock(&self.state)) }
    }

    /// Waits for a round that begins after this call. A round that is already under way may have
    /// missed a guard that is open now.
    pub(crate) fn synchronize(self: &Arc<Self>, deadline: Deadline) -> Result<(), WaitError> {
        let state = self.state()?;
        let round = state.begun + 1;
        let outcome = self.reach(state, round, deadline);
        if outcome == Err(WaitError::TimedOut) {
            // Hand the round to the background carrier. If nobody finished the round, its stall
            // would be neither reported nor cleared.
            let mut state = self.state()?;
            state.requested = state.requested.max(state.begun);
            if !state.closed {
                drop(state);
                worker::request(self, Need::Urgent);
            }
        }
        outcome
    }

    /// Asks the background carrier for a round that begins after this call.
    pub(crate) fn request(self: &Arc<Self>) -> Ticket {
        let Ok(mut state) = self.state() else {
            return (u64::MAX, 0);
        };
        state.requested = state.begun + 1;
        state.tickets += 1;
        let ticket = (state.requested, state.tickets);
        drop(state);
        worker::request(self, Need::Urgent);
        ticket
    }

    pub(crate) fn wait(&self, (round, _): Ticket, deadline: Deadline) -> Result<(), WaitError> {
        self.reach(self.state()?, round, deadline)
    }

    /// Returns whether the ticket's round has ended. If it has not, and `waker` is given, `waker`
    /// replaces the one that was last stored for the ticket.
    pub(crate) fn poll(
        self: &Arc<Self>,
        ticket: Ticket,
        waker: Option<&Waker>,
    ) -> Poll<Result<(), WaitError>> {
        // Cloning and dropping a waker run user code, so both happen outside the lock.
        let mut waker = waker.cloned();
        let mut state = self.state()?;
        let outcome = state.outcome(ticket.0);
        if let Some(new) = waker.take_if(|_| outcome.is_pending()) {
            waker = state.wakers.insert(ticket, new);
        }
        drop(state);
        drop(waker);
        if outcome.is_pending() {
            worker::request(self, Need::Urgent); // In case the thread could not start before.
        }
        outcome
    }

    pub(crate) fn forget_waker(&self, ticket: Ticket) {
        let waker = self.state().map(|mut state| state.wakers.remove(&ticket));
        drop(waker);
    }

    fn reach<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        round: u64,
        deadline: Deadline,
    ) -> Result<(), WaitError> {
        let mut give_up = false;
        let outcome = loop {
            if let Poll::Ready(outcome) = state.outcome(round) {
                break outcome;
            }
            if give_up {
                break Err(WaitError::TimedOut);
            }
            if let Some(token) = state.token.take() {
                let (closed, ended) = (state.closed, state.ended);
                state = self.carry(state, token, deadline);
                give_up = (closed && state.ended == ended) || deadline.passed();
            } else {
                state.sleepers += 1;
                state = deadline.wait(&self.changed, state);
                state.sleepers -= 1;
                give_up = deadline.passed();
            }
        };
        if give_up {
            self.unlock_and_notify(state);
        }
        outcome
    }

    /// Takes the round as far as one call to `Token::carry` gets, with the lock released, and then
    /// puts the token back.
    fn carry<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        mut token: Box<Token>,
        deadline: Deadline,
    ) -> MutexGuard<'a, State> {
        let begin = state.begun == state.ended;
        if begin {
            state.begun += 1;
            state.report_at = self.settings.stall_after;
            if let Some(booster) = &self.booster {
                booster.round_began(state.begun);
            }
        }
        drop(state);
        let begun = if begin { token.begin_round(&self.counters) } else { Ok(()) };
        let progress = begun.and_then(|()| token.carry(&self.counters, deadline));

        let mut state = lock(&self.state);
        state.token = Some(token);
        state.stall = progress.ok().flatten().filter(|lag| lag.age >= self.settings.stall_after);
        match progress {
            Ok(None) => state.ended += 1,
            Err(_) => state.refused = true,
            Ok(Some(lag)) if lag.age < state.report_at => return state,
            Ok(Some(stall)) => {
                state.report_at = stall.age.saturating_mul(2);
                state.stall_reports += 1;
                self.unlock_and_notify(state);
                self.report(&stall);
                return lock(&self.state);
            }
        }
        if let Some(booster) = &self.booster {
            booster.round_ended();
        }
        if state.sleepers == 0 && state.wakers.is_empty() {
            return state;
        }
        let first_pending = if state.refused { u64::MAX } else { state.ended + 1 };
        let pending = state.wakers.split_off(&(first_pending, 0));
        let ready = std::mem::replace(&mut state.wakers, pending);
        self.unlock_and_notify(state);
        for waker in ready.into_values() {
            contain_panic(|| waker.wake());
        }
        lock(&self.state)
    }

    fn unlock_and_notify(&self, state: MutexGuard<'_, State>) {
        let sleepers = state.sleepers;
        drop(state);
        if sleepers > 0 {
            self.changed.notify_all();
        }
    }

    fn report(&self, stall: &Stall) {
        contain_panic(|| {
            tracing::warn!(cpu = stall.cpu, count = stall.count, age = ?stall.age, "a grace period is stalled");
            if let Some(handler) = &self.settings.on_stall {
                handler(stall);
            }
        });
    }

    pub(crate) fn fill(&self, stats: &mut Stats) {
        stats.boosts = self.booster.as_ref().map_or(0, Booster::boosts);
        if let Ok(state) = self.state() {
            (stats.rounds, stats.stall_reports, stats.stall) =
                (state.ended, state.stall_reports, state.stall);
        }
    }

    pub(crate) fn close(self: &Arc<Self>) {
        lock(&self.state).closed = true;
        worker::close(self);
    }
}

impl Job for Rounds {
    const THREAD_NAME: &str = "gen-carrier";

    fn worker(&self) -> &Worker {
        &self.carrier
    }

    fn pass(self: &Arc<Self>) -> Duration {
        let state = lock(&self.state);
        let round = state.requested;
        // The outcome is not needed here, since each future reads it from the state.
        _ = self.reach(state, round, Deadline::NEVER);
        Duration::ZERO
    }
}
