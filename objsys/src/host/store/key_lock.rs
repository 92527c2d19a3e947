//! The lock that an update takes on its key.
//!
//! An update's closure may write other keys, in any store, so threads can end up waiting for each
//! other in a cycle. The thread that would complete the cycle gets an error instead of a deadlock.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::host::object::thread_number;
use crate::host::wait::lock;
use crate::plugin::abi::store::fault;
use crate::plugin::boundary::failure::Failure;

/// Nearly every wait ends sooner than this, and so never touches [`WAITING`].
const SHORT_WAIT: Duration = Duration::from_micros(200);
/// How long one update may keep others waiting. This limit breaks deadlocks that involve other
/// locks, which the check for cycles cannot see.
pub const LONGEST_TURN: Duration = Duration::from_secs(10);

/// The threads that have waited longer than [`SHORT_WAIT`], each with the lock that it wants.
static WAITING: Mutex<Vec<(u64, Arc<KeyLock>)>> = Mutex::new(Vec::new());

#[derive(Default)]
pub struct KeyLock {
    /// This mutex is fair over time, so a thread that updates a key in a loop starves nobody.
    mutex: parking_lot::Mutex<()>,
    /// The number of the thread that has the lock, or 0. `Relaxed` is enough: another thread acts
    /// on this number only if it is its own or is in [`WAITING`], whose mutex orders the write
    /// before the read.
    owner: AtomicU64,
    /// How many turns have begun. It publishes no other data, so `Relaxed` is enough.
    turns: AtomicUsize,
}

/// One thread's turn with the lock, during which it alone may write the key.
pub struct Turn<'a> {
    lock: &'a KeyLock,
    _guard: parking_lot::MutexGuard<'a, ()>,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.lock.owner.store(0, Relaxed);
    }
}

impl KeyLock {
    pub fn try_enter(&self) -> Option<Turn<'_>> {
        self.mutex.try_lock().map(|guard| self.begin(guard))
    }

    /// Waits for the lock. It fails if waiting would deadlock, or if one other thread keeps the
    /// lock for the whole of `longest_turn`.
    pub fn enter(self: &Arc<Self>, longest_turn: Duration) -> Result<Turn<'_>, Failure> {
        if let Some(guard) = self.mutex.try_lock_for(SHORT_WAIT) {
            return Ok(self.begin(guard));
        }
        let me = thread_number();
        self.join_waiting(me)?;
        let guard = loop {
            let turns = self.turns.load(Relaxed);
            let guard = self.mutex.try_lock_for(longest_turn);
            if guard.is_some() || self.turns.load(Relaxed) == turns {
                break guard;
            }
        };
        // This comes before `begin`, or the thread would seem to be waiting for itself.
        lock(&WAITING).retain(|(thread, _)| *thread != me);
        guard.map(|guard| self.begin(guard)).ok_or_else(|| {
            let cause = format_args!("another update of the key has run for {longest_turn:?}");
            Failure::new(fault::TIMED_OUT, cause)
        })
    }

    fn begin<'a>(&'a self, guard: parking_lot::MutexGuard<'a, ()>) -> Turn<'a> {
        self.owner.store(thread_number(), Relaxed);
        self.turns.store(self.turns.load(Relaxed).wrapping_add(1), Relaxed);
        Turn { lock: self, _guard: guard }
    }

    /// Adds this thread to [`WAITING`], unless that would complete a cycle. To find out, it follows
    /// the chain from this lock to its owner, to the lock that the owner wants, and so on.
    fn join_waiting(self: &Arc<Self>, me: u64) -> Result<(), Failure> {
        let mut waiting = lock(&WAITING);
        let owners = std::iter::successors(Some(self.owner.load(Relaxed)), |&owner| {
            let (_, wanted) = waiting.iter().find(|(thread, _)| *thread == owner)?;
            Some(wanted.owner.load(Relaxed))
        });
        let cause = match owners.take(waiting.len() + 1).position(|owner| owner == me) {
            Some(0) => "the key cannot be written from inside its own update",
            Some(_) => "the key is locked by an update that waits for a key this thread has locked",
            None => {
                waiting.push((me, self.clone()));
                return Ok(());
            }
        };
        Err(Failure::new(fault::DEADLOCK, cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_for_a_turn_that_never_ends_gives_up() {
        let key = Arc::new(KeyLock::default());
        let turn = key.try_enter().unwrap();
        let wait = || key.enter(Duration::from_millis(20)).map(drop).map_err(|it| it.kind());
        let elsewhere = || std::thread::scope(|scope| scope.spawn(wait).join().unwrap());
        assert_eq!(wait(), Err(fault::DEADLOCK));
        assert_eq!(elsewhere(), Err(fault::TIMED_OUT));
        drop(turn);
        assert_eq!(elsewhere(), Ok(()));
    }
}
