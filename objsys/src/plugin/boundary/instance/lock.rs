//! The lock that lets a method take `&mut self`.
//!
//! It is a reader-writer lock that both threads and futures can wait for. It is never poisoned, and
//! a thread that would wait for itself gets an error. While nobody waits, locking and unlocking
//! take one atomic operation each. A thread that finds the lock taken retries for a moment, and
//! then joins a queue. The queue is served in order, so no caller starves.

use std::collections::BTreeMap;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::task::{Poll, Waker};
use std::time::Duration;
use std::{hint, mem, thread};

use super::Failure;
use super::sync::{AtomicUsize, Condvar, Mutex, MutexGuard, SPINS, YIELDS};
use super::this_thread::{self, Frame};

/// The queue is in use, so everyone must go through it. This bit changes only under its mutex.
const QUEUED: usize = 1;
/// One call has the lock. The higher bits are its thread's id, or zero for an async call.
const EXCLUSIVE: usize = 2;
/// Without [`EXCLUSIVE`], the higher bits count the calls that share the lock.
const SHARED: usize = 4;

/// How long a thread waits for an async call that the same thread polled last. On a single-threaded
/// executor such a wait could never end, and there is no way to ask an executor what kind it is.
const OWN_FUTURE_TIMEOUT: Duration = Duration::from_secs(1);

const REENTERED: &str = "the object was called from inside one of its own calls, \
     and one of the two takes `&mut self`";
const OWN_FUTURE: &str = "the object is locked by an async call that this thread has to poll; \
     make this method async too, or let that call end first";

/// How a call borrows its instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Shared,
    Exclusive,
}

/// What a call adds to the lock's state for as long as it has the lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Share(usize);

impl Share {
    #[inline(always)]
    fn new(mode: Mode, thread: usize) -> Self {
        Self(if mode == Mode::Shared { SHARED } else { thread | EXCLUSIVE })
    }

    /// The share of an async call, which belongs to no thread.
    pub fn of_future(mode: Mode) -> Self {
        Self::new(mode, 0)
    }

    #[inline(always)]
    fn is_shared(self) -> bool {
        self.0 & EXCLUSIVE == 0
    }
}

/// Every way of taking the lock reads `state` with Acquire, and every way of giving it up changes
/// `state` with Release. A waiter that is handed the lock learns of it under the queue's mutex.
#[derive(Default)]
pub struct Lock {
    state: AtomicUsize,
    queue: Mutex<Queue>,
    /// Notified when a thread is handed the lock.
    handed_over: Condvar,
}

/// Identifies a call. Tickets are numbered in order of arrival.
pub type Ticket = u64;

#[derive(Default)]
struct Queue {
    tickets: Ticket,
    /// The calls that wait for the lock. Only async calls have a waker. A call leaves this map when
    /// it is handed the lock.
    waiting: BTreeMap<Ticket, (Share, Option<Waker>)>,
    /// The thread that last polled each async call which has been pending.
    pollers: BTreeMap<Ticket, usize>,
    /// Work that the call with the exclusive lock must run before it unlocks.
    deferred: Vec<Box<dyn FnOnce() + Send>>,
}

impl Queue {
    fn next_ticket(&mut self) -> Ticket {
        self.tickets += 1;
        self.tickets
    }

    /// Whether an async call has the lock, and was last polled by the calling thread.
    fn is_locked_by_own_future(&self) -> bool {
        let own = self.pollers.iter().filter(|(_, thread)| **thread == this_thread::id());
        own.into_iter().any(|(ticket, _)| !self.waiting.contains_key(ticket))
    }
}

/// Gives the lock up when it is dropped.
struct Guard<'a>(&'a Lock, Share);

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.unlock(self.1);
    }
}

impl Lock {
    /// Runs `work` with the lock, and makes the thread wait for that if need be.
    #[inline(always)]
    pub fn with<R>(&self, mode: Mode, work: impl FnOnce() -> R) -> Result<R, Failure> {
        let share = Share::new(mode, this_thread::id());
        if !self.try_lock(share) {
            self.wait(share)?;
        }
        let _guard = Guard(self, share);
        // An exclusive call needs no frame, because the state already names its thread.
        Ok(if mode == Mode::Shared { Frame::run(self, mode, work) } else { work() })
    }

    /// Runs `now` with a shared lock, ahead of the queue. If another call has the exclusive lock,
    /// this does not wait. Instead that call runs `later` when it ends. `later` must not unwind.
    pub fn now_or_later<R>(
        &self,
        now: impl FnOnce() -> R,
        later: impl FnOnce() + Send + 'static,
    ) -> Option<R> {
        let mut queue = self.queue();
        if self.state.fetch_or(QUEUED, Acquire) & EXCLUSIVE != 0 {
            queue.deferred.push(Box::new(later));
            return None;
        }
        self.state.fetch_add(SHARED, Acquire);
        let _guard = Guard(self, Share(SHARED));
        self.hand_over(queue);
        Some(Frame::run(self, Mode::Shared, now))
    }

    #[inline(always)]
    fn try_lock(&self, share: Share) -> bool {
        if !share.is_shared() {
            return self.state.compare_exchange(0, share.0, Acquire, Relaxed).is_ok();
        }
        let join = |state| (state & (QUEUED | EXCLUSIVE) == 0).then_some(state + SHARED);
        self.state.fetch_update(Acquire, Relaxed, join).is_ok()
    }

    /// Handles a call that is made from inside another call on this thread. Returns whether the
    /// inner call now has the lock.
    fn reenter(&self, share: Share) -> Result<bool, Failure> {
        // This thread's id gets into the state only if this thread writes it, or is handed the lock
        // while it waits. So `Relaxed` is enough.
        let is_own = self.state.load(Relaxed) & !QUEUED == this_thread::id() | EXCLUSIVE;
        match Frame::find(self).or(is_own.then_some(Mode::Exclusive)) {
            None => Ok(false),
            // The inner call skips the queue, because a queued call may be waiting for the outer
            // call to end.
            Some(Mode::Shared) if share.is_shared() => {
                self.state.fetch_add(SHARED, Acquire);
                Ok(true)
            }
            Some(_) => Err(Failure::failed(REENTERED)),
        }
    }

    #[cold]
    #[inline(never)]
    fn wait(&self, share: Share) -> Result<(), Failure> {
        if self.reenter(share)? {
            return Ok(());
        }
        for attempt in 0..SPINS + YIELDS {
            if attempt < SPINS {
                hint::spin_loop()
            } else {
                thread::yield_now()
            }
            let is_worth_trying = share.is_shared() || self.state.load(Relaxed) == 0;
            if is_worth_trying && self.try_lock(share) {
                return Ok(());
            }
        }
        let ticket = self.enqueue(share, None);
        let mut queue = self.queue();
        loop {
            let is_waiting = |queue: &mut Queue| queue.waiting.contains_key(&ticket);
            let woken = self.handed_over.wait_timeout_while(queue, OWN_FUTURE_TIMEOUT, is_waiting);
            (queue, _) = woken.unwrap_or_else(PoisonError::into_inner);
            if !is_waiting(&mut queue) {
                return Ok(());
            }
            if queue.is_locked_by_own_future() {
                queue.waiting.remove(&ticket);
                self.hand_over(queue);
                return Err(Failure::failed(OWN_FUTURE));
            }
        }
    }

    fn enqueue(&self, share: Share, waker: Option<Waker>) -> Ticket {
        let mut queue = self.queue();
        let ticket = queue.next_ticket();
        queue.waiting.insert(ticket, (share, waker));
        self.state.fetch_or(QUEUED, Relaxed);
        // The lock may have been given up before that bit was set.
        self.hand_over(queue);
        ticket
    }

    /// Takes the lock for an async call. If the call has to wait, `waker` is woken when the call is
    /// handed the lock.
    ///
    /// `ticket` starts as `None`. Once it is set, the call must end with [`leave`](Self::leave).
    pub fn poll_lock(
        &self,
        share: Share,
        ticket: &mut Option<Ticket>,
        waker: &Waker,
    ) -> Poll<Result<(), Failure>> {
        let ticket = match *ticket {
            Some(ticket) => ticket,
            None if self.try_lock(share) || self.reenter(share)? => return Poll::Ready(Ok(())),
            None => *ticket.insert(self.enqueue(share, Some(waker.clone()))),
        };
        // Cloning and dropping a waker run foreign code, so both happen outside the mutex.
        let mut waker = Some(waker.clone());
        let mut queue = self.queue();
        queue.pollers.insert(ticket, this_thread::id());
        let waiting = queue.waiting.get_mut(&ticket).map(|(_, old)| mem::swap(old, &mut waker));
        drop(queue);
        if waiting.is_some() { Poll::Pending } else { Poll::Ready(Ok(())) }
    }

    /// Records that the calling thread polls an async call which has the lock.
    pub fn set_poller(&self, ticket: &mut Option<Ticket>) {
        let mut queue = self.queue();
        let ticket = *ticket.get_or_insert_with(|| queue.next_ticket());
        queue.pollers.insert(ticket, this_thread::id());
    }

    /// Ends an async call that has a ticket, whether it has the lock or is still waiting for it.
    pub fn leave(&self, share: Share, ticket: Ticket) {
        let mut queue = self.queue();
        queue.pollers.remove(&ticket);
        if let Some(_waker) = queue.waiting.remove(&ticket) {
            return self.hand_over(queue);
        }
        drop(queue);
        self.unlock(share);
    }

    /// The caller has the lock, with this share.
    #[inline(always)]
    pub fn unlock(&self, share: Share) {
        if share.is_shared() {
            if self.state.fetch_sub(SHARED, Release) == SHARED | QUEUED {
                self.hand_over(self.queue());
            }
        } else if self.state.compare_exchange(share.0, 0, Release, Relaxed).is_err() {
            self.unlock_through_queue();
        }
    }

    #[cold]
    #[inline(never)]
    fn unlock_through_queue(&self) {
        let mut queue = self.queue();
        while !queue.deferred.is_empty() {
            let deferred = mem::take(&mut queue.deferred);
            drop(queue);
            Frame::run(self, Mode::Exclusive, || deferred.into_iter().for_each(|work| work()));
            queue = self.queue();
        }
        self.state.fetch_and(QUEUED, Release);
        self.hand_over(queue);
    }

    /// Hands the lock to as many calls at the head of the queue as can have it, and wakes them.
    #[cold]
    #[inline(never)]
    fn hand_over(&self, mut queue: MutexGuard<'_, Queue>) {
        let mut admitted = Vec::new();
        // While calls wait, `QUEUED` is set, so nobody else can take a lock that is free.
        while let Some(first) = queue.waiting.first_entry() {
            let (share, state) = (first.get().0, self.state.load(Acquire));
            if state & EXCLUSIVE != 0 || (state != QUEUED && !share.is_shared()) {
                break;
            }
            self.state.fetch_add(share.0, AcqRel);
            admitted.push(first.remove().1);
        }
        if queue.waiting.is_empty() && queue.deferred.is_empty() {
            self.state.fetch_and(!QUEUED, Relaxed);
        }
        drop(queue);
        if admitted.iter().any(Option::is_none) {
            self.handed_over.notify_all();
        }
        admitted.into_iter().flatten().for_each(Waker::wake);
    }

    /// No foreign code runs under this mutex.
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
