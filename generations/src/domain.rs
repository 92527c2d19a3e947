//! The domain, which is the safe interface to the counters, the rounds and the deferred work.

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
/// Clones refer to the same domain. Dropping the last clone never blocks: callbacks that are still
/// queued run in the background, and then the domain's threads end.
///
/// ```
/// let domain = generations::Domain::new();
/// let guard = domain.enter();
/// domain.defer(|| println!("the guard has been dropped"));
/// drop(guard);
/// domain.barrier();
/// ```
#[derive(Clone)]
pub struct Domain {
    read_side: ReadSide,
    owner: Arc<Owner>,
}

/// Shared by the clones of a domain, but not by its background threads. So the owner is dropped
/// with the last clone, and can then tell those threads to end.
struct Owner {
    rounds: Arc<Rounds>,
    reclaimer: Arc<Reclaimer>,
}

impl Drop for Owner {
    fn drop(&mut self) {
        if self.rounds.process.forked() {
            // A thread that did not survive the fork may have left this data half changed.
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
        // SAFETY: `read_side` and its clones are always stored beside an `owner`, which keeps the
        // counters alive.
        let read_side = unsafe { rounds.counters.read_side() };
        Self { read_side, owner: Arc::new(Owner { rounds, reclaimer }) }
    }

    /// Begins a read. Grace periods that begin from now on wait until the guard is dropped.
    ///
    /// ```
    /// let domain = generations::Domain::new();
    /// let name = generations::Cell::new(&domain, "first");
    /// let guard = domain.enter();
    /// assert_eq!(*name.read(&guard), "first");
    /// ```
    #[inline(always)]
    pub fn enter(&self) -> Guard<'_> {
        self.read_side.enter()
    }

    /// Waits for a grace period: until every guard that is open now has been dropped.
    ///
    /// If the caller is itself inside a guard of this domain, this never returns, and the stall is
    /// reported. Code that might run inside a guard should use
    /// [`synchronize_timeout`](Self::synchronize_timeout) or [`defer`](Self::defer).
    ///
    /// ```
    /// let domain = generations::Domain::new();
    /// // Unpublish the old data here.
    /// domain.synchronize();
    /// // No reader can still be using it, so it can be freed.
    /// ```
    ///
    /// # Panics
    ///
    /// In a forked child ([`WaitError::Forked`]), and if the kernel refuses the barrier
    /// ([`WaitError::Refused`]).
    #[track_caller]
    pub fn synchronize(&self) {
        if let Err(error) = self.owner.rounds.synchronize(Deadline::NEVER) {
            panic!("cannot wait for a grace period: {error}");
        }
    }

    /// Like [`synchronize`](Self::synchronize), but gives up after `timeout`, and never panics.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let domain = generations::Domain::new();
    /// let _guard = domain.enter();
    /// let outcome = domain.synchronize_timeout(Duration::from_millis(1));
    /// assert_eq!(outcome, Err(generations::WaitError::TimedOut));
    /// ```
    ///
    /// # Errors
    ///
    /// [`WaitError::TimedOut`], [`WaitError::Forked`] or [`WaitError::Refused`].
    pub fn synchronize_timeout(&self, timeout: Duration) -> Result<(), WaitError> {
        self.owner.rounds.synchronize(Deadline::after(timeout))
    }

    /// Begins a grace period in the background. You can poll the result, await it, or wait for it
    /// later. [`GracePeriod`] has an example.
    pub fn grace_period(&self) -> GracePeriod {
        GracePeriod { ticket: self.owner.rounds.request(), domain: self.clone() }
    }

    /// Runs `callback` after a grace period, on the domain's own thread. Callbacks run in no fixed
    /// order. To defer a drop, pass `move || drop(value)`. A closure of up to three words needs no
    /// allocation of its own.
    ///
    /// ```
    /// let domain = generations::Domain::new();
    /// let old = vec![1, 2, 3];
    /// domain.defer(move || drop(old));
    /// ```
    ///
    /// When the [backlog](crate::Builder::backlog) is full, this waits for room, but not for ever.
    /// A stuck round may be waiting for the caller's own guard, so during such a round the caller
    /// is only slowed, to 100,000 callbacks a second. Likewise, the caller waits only 100 ms for a
    /// callback that is stuck. The backlog can therefore pass its limit. For a strict limit, use
    /// [`try_defer`](Self::try_defer).
    ///
    /// In a forked child, the callback is leaked.
    #[inline]
    pub fn defer(&self, callback: impl FnOnce() + Send + 'static) {
        self.owner.reclaimer.push(self.read_side.slot(), callback, true);
    }

    /// Like [`defer`](Self::defer), but never waits.
    ///
    /// ```
    /// let domain = generations::Domain::new();
    /// if let Err(callback) = domain.try_defer(|| println!("freed")) {
    ///     domain.synchronize();
    ///     callback();
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// Gives `callback` back if the backlog is full.
    pub fn try_defer<F: FnOnce() + Send + 'static>(&self, callback: F) -> Result<(), F> {
        if self.owner.reclaimer.is_full() {
            return Err(callback);
        }
        self.owner.reclaimer.push(self.read_side.slot(), callback, false);
        Ok(())
    }

    /// Waits until every callback deferred so far has run. Like [`synchronize`](Self::synchronize),
    /// it must not be called inside a guard of this domain.
    ///
    /// ```
    /// let domain = generations::Domain::new();
    /// let (done, result) = std::sync::mpsc::channel();
    /// domain.defer(move || done.send(()).unwrap());
    /// domain.barrier();
    /// assert!(result.try_recv().is_ok());
    /// ```
    ///
    /// # Panics
    ///
    /// Inside a deferred callback, in a forked child, and if the kernel refuses the barrier. See
    /// [`WaitError`].
    #[track_caller]
    pub fn barrier(&self) {
        if let Err(error) = self.owner.reclaimer.barrier(Deadline::NEVER) {
            panic!("cannot wait for deferred callbacks: {error}");
        }
    }

    /// Like [`barrier`](Self::barrier), but gives up after `timeout`, and never panics.
    ///
    /// # Errors
    ///
    /// Any [`WaitError`].
    pub fn barrier_timeout(&self, timeout: Duration) -> Result<(), WaitError> {
        self.owner.reclaimer.barrier(Deadline::after(timeout))
    }

    /// The path that was chosen when the domain was made.
    #[inline]
    pub fn path(&self) -> Path {
        if self.read_side.is_tuned() { Path::Tuned } else { Path::Portable }
    }

    /// Returns the domain's statistics. This does not wait for a round, so it also works during a
    /// stall.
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
    /// In a forked child, if the lock stays taken for a second. The thread that took the lock then
    /// probably did not survive the fork.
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

/// A grace period that began with [`Domain::grace_period`]. You can poll it, wait for it, or await
/// it on any executor.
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
    /// Returns whether every guard that was open at the start of the grace period has been dropped.
    /// This does not wait.
    ///
    /// # Errors
    ///
    /// [`WaitError::Forked`] or [`WaitError::Refused`], if the grace period can never end.
    pub fn has_ended(&self) -> Result<bool, WaitError> {
        Ok(self.domain.owner.rounds.poll(self.ticket, None)?.is_ready())
    }

    /// Waits until the grace period has ended, but for no longer than `timeout`.
    ///
    /// # Errors
    ///
    /// [`WaitError::TimedOut`], [`WaitError::Forked`] or [`WaitError::Refused`].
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
