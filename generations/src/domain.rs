//! The domain: the safe face over counters, rounds and deferred work.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, TryLockError};
use std::task::{Context, Poll};
use std::time::Duration;

use crate::defer::Reclaimer;
use crate::error::WaitError;
use crate::read::{Counters, Entrance, Guard, Path, ReadSide};
use crate::stats::Stats;
use crate::sync::{Deadline, Mutex, MutexGuard, lock};
use crate::wait::{Rounds, Settings, Ticket};
use crate::worker;

/// A set of readers, and the grace periods that wait for them. Domains do not delay each other.
///
/// Clones share one domain. Dropping the last never blocks: callbacks that are still queued run
/// in the background, and the domain's threads then end.
#[derive(Clone)]
pub struct Domain {
    read_side: ReadSide,
    owner: Arc<Owner>,
}

/// Shared by the clones of a domain but not by its threads, so that it can tell them to end.
struct Owner {
    rounds: Arc<Rounds>,
    reclaimer: Arc<Reclaimer>,
}

impl Drop for Owner {
    fn drop(&mut self) {
        if self.rounds.process.forked() {
            // A thread that is gone may have been changing any of it.
            std::mem::forget(Arc::clone(&self.reclaimer));
        } else {
            self.rounds.close();
            worker::close(&self.reclaimer);
        }
    }
}

impl Domain {
    pub(crate) fn assemble(counters: Counters, settings: Settings, backlog: usize) -> Self {
        let rounds = Arc::new(Rounds::new(counters, settings));
        let reclaimer = Arc::new(Reclaimer::new(Arc::clone(&rounds), backlog));
        #[expect(unsafe_code)]
        // SAFETY: it and its clones stay beside an `owner`, which keeps the counters alive.
        let read_side = unsafe { rounds.counters.read_side() };
        Self { read_side, owner: Arc::new(Owner { rounds, reclaimer }) }
    }

    /// Begins a read. Grace periods that begin from now on wait until the guard is dropped.
    #[inline(always)]
    pub fn enter(&self) -> Guard<'_> {
        self.read_side.enter()
    }

    /// Waits for a grace period: until every guard that is open now has been dropped.
    ///
    /// Called inside a guard of this domain it never returns, and the stall is reported. Where
    /// that is possible, use [`synchronize_timeout`](Self::synchronize_timeout) or
    /// [`defer`](Self::defer).
    ///
    /// # Panics
    ///
    /// On [`WaitError::Forked`] and [`WaitError::Refused`].
    #[track_caller]
    pub fn synchronize(&self) {
        if let Err(error) = self.owner.rounds.synchronize(Deadline::NEVER) {
            panic!("cannot wait for a grace period: {error}");
        }
    }

    /// Like [`synchronize`](Self::synchronize), but gives up after `timeout`, and never panics.
    pub fn synchronize_timeout(&self, timeout: Duration) -> Result<(), WaitError> {
        self.owner.rounds.synchronize(Deadline::after(timeout))
    }

    /// Begins a grace period in the background, to be polled, awaited or waited for later.
    pub fn grace_period(&self) -> GracePeriod {
        GracePeriod { ticket: self.owner.rounds.request(), domain: self.clone() }
    }

    /// Runs `callback` after a grace period, on the domain's own thread and in no fixed order.
    /// To defer a drop, pass `move || drop(value)`; up to three words need no allocation.
    ///
    /// When the [backlog](crate::Builder::backlog) is full, this waits for room. It cannot tell
    /// whether the caller's own guard is what holds the round up, so while a round is stuck it
    /// only slows the caller to 100,000 callbacks a second. Likewise it waits only 100 ms for one
    /// stuck callback. For a limit that holds even then, use [`try_defer`](Self::try_defer).
    ///
    /// In a forked child, the callback is leaked.
    #[inline]
    pub fn defer(&self, callback: impl FnOnce() + Send + 'static) {
        self.owner.reclaimer.push(self.read_side.slot(), callback, true);
    }

    /// Like [`defer`](Self::defer), but never waits: it returns `callback` if the backlog is full.
    pub fn try_defer<F: FnOnce() + Send + 'static>(&self, callback: F) -> Result<(), F> {
        if self.owner.reclaimer.is_full() {
            return Err(callback);
        }
        self.owner.reclaimer.push(self.read_side.slot(), callback, false);
        Ok(())
    }

    /// Waits until every callback deferred so far has run. Like
    /// [`synchronize`](Self::synchronize), it must not be called inside a guard of this domain.
    ///
    /// # Panics
    ///
    /// On any [`WaitError`] but a timeout.
    #[track_caller]
    pub fn barrier(&self) {
        if let Err(error) = self.owner.reclaimer.barrier(Deadline::NEVER) {
            panic!("cannot wait for deferred callbacks: {error}");
        }
    }

    /// Like [`barrier`](Self::barrier), but gives up after `timeout`, and never panics.
    pub fn barrier_timeout(&self, timeout: Duration) -> Result<(), WaitError> {
        self.owner.reclaimer.barrier(Deadline::after(timeout))
    }

    /// The path that was chosen when the domain was made.
    #[inline]
    pub fn path(&self) -> Path {
        if self.read_side.is_tuned() { Path::Tuned } else { Path::Portable }
    }

    /// The domain's statistics. It waits for no round, so it also works during a stall.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        self.owner.rounds.fill(&mut stats);
        self.owner.reclaimer.fill(&mut stats);
        stats
    }

    /// Takes a lock of one of the domain's structures.
    ///
    /// # Panics
    ///
    /// In a forked child, if the lock stays taken for a second: its owner is probably gone.
    pub(crate) fn lock<'a, T>(&self, mutex: &'a Mutex<T>) -> MutexGuard<'a, T> {
        if !self.owner.rounds.process.forked() {
            return lock(mutex);
        }
        let deadline = Deadline::after(Duration::from_secs(1));
        loop {
            match mutex.try_lock() {
                Ok(guard) => return guard,
                Err(TryLockError::Poisoned(error)) => return error.into_inner(),
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_micros(50)),
            }
            assert!(!deadline.passed(), "a lock was taken by a thread that did not survive fork");
        }
    }

    /// Panics unless `guard` belongs to this domain.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn check(&self, guard: &Guard<'_>) {
        self.read_side.check(guard);
    }
}

impl Entrance {
    /// `None` unless the domain is on the tuned path.
    pub fn of(domain: &Domain) -> Option<Self> {
        domain.read_side.entrance()
    }
}

impl fmt::Debug for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Domain").field("path", &self.path()).finish_non_exhaustive()
    }
}

/// A grace period that began with [`Domain::grace_period`]: a cookie to poll, and a future that
/// works on any executor.
///
/// ```
/// # use std::time::Duration;
/// let domain = generations::Domain::new();
/// let guard = domain.enter();
/// let period = domain.grace_period();
/// assert!(!period.has_ended()?);
/// drop(guard);
/// period.wait(Duration::from_secs(60))?;
/// # Ok::<(), generations::WaitError>(())
/// ```
#[derive(Debug)]
#[must_use = "the grace period may not have ended yet"]
pub struct GracePeriod {
    domain: Domain,
    ticket: Ticket,
}

impl GracePeriod {
    /// Whether every guard that was open at its start has been dropped. Does not wait.
    pub fn has_ended(&self) -> Result<bool, WaitError> {
        Ok(self.domain.owner.rounds.poll(self.ticket, None)?.is_ready())
    }

    /// Waits for what is left of it, for `timeout` at most.
    pub fn wait(&self, timeout: Duration) -> Result<(), WaitError> {
        self.domain.owner.rounds.wait(self.ticket, Deadline::after(timeout))
    }
}

impl Future for GracePeriod {
    type Output = Result<(), WaitError>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.domain.owner.rounds.poll(self.ticket, Some(context.waker()))
    }
}

impl Drop for GracePeriod {
    fn drop(&mut self) {
        self.domain.owner.rounds.forget_waker(self.ticket);
    }
}
