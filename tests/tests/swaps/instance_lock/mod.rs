//! The shipped lock of an instance under loom.
//!
//! A writer adds 1 to two numbers, in separate steps that order nothing. In every interleaving with a
//! few preemptions, all threads must end, no addition may be lost, no reader may see the two numbers
//! differ, and the lock must end up free.

#[path = "../../../../objsys/src/plugin/boundary/instance/lock.rs"]
mod lock;
mod sync;
mod this_thread;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use lock::Mode::{Exclusive, Shared};
use lock::{Lock, Mode, Share};
use loom::sync::atomic::AtomicUsize;

#[derive(Debug)]
pub struct Failure;

impl Failure {
    fn failed(_: &str) -> Self {
        Self
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Thread(Mode),
    Async(Mode),
    /// An async call that is dropped after one poll, whether or not it got the lock.
    Cancelled(Mode),
    /// A `&self` call that calls its own object, first as `&self` and then as `&mut self`.
    Nested,
    /// A `&mut self` call that calls its own object.
    Reentering,
    Notice,
}

use Call::{Async, Cancelled, Nested, Notice, Reentering, Thread};

#[derive(Default)]
struct Object {
    lock: Lock,
    numbers: [AtomicUsize; 2],
    notices: AtomicUsize,
    /// Failures are reported at the end, since loom cannot unwind through the lock's guard.
    is_wrong: AtomicBool,
}

impl Object {
    fn require(&self, holds: bool) {
        self.is_wrong.fetch_or(!holds, Relaxed);
    }

    fn method(&self, mode: Mode) {
        let [first, second] = self.numbers.each_ref().map(|it| it.load(Relaxed));
        self.require(first == second);
        if mode == Exclusive {
            self.numbers.iter().for_each(|it| it.store(first + 1, Relaxed));
        }
    }

    fn notify(&self) {
        self.method(Shared);
        self.notices.fetch_add(1, Relaxed);
    }

    /// Async calls use the lock as `Permit` does.
    fn call(self: &Arc<Self>, call: Call) {
        let (lock, mut ticket) = (&self.lock, None);
        match call {
            Thread(mode) => self.require(lock.with(mode, || self.method(mode)).is_ok()),
            Async(mode) | Cancelled(mode) => {
                let share = Share::of_future(mode);
                let mut poll = |waker: &Waker| lock.poll_lock(share, &mut ticket, waker);
                if call == Async(mode) {
                    self.require(loom::future::block_on(poll_fn(|it| poll(it.waker()))).is_ok());
                    self.method(mode);
                } else if poll(Waker::noop()).is_ready() {
                    lock.set_poller(&mut ticket);
                }
                match ticket {
                    Some(ticket) => lock.leave(share, ticket),
                    None => lock.unlock(share),
                }
            }
            Nested | Reentering => {
                let mode = if call == Nested { Shared } else { Exclusive };
                let outer = lock.with(mode, || {
                    self.method(mode);
                    let inner = lock.with(Shared, || self.method(Shared));
                    self.require(inner.is_ok() == (mode == Shared));
                    self.require(lock.with(Exclusive, || {}).is_err());
                });
                self.require(outer.is_ok());
            }
            Notice => {
                let later = self.clone();
                lock.now_or_later(|| self.notify(), move || later.notify());
            }
        }
    }
}

/// Makes each call on a thread of its own.
fn check(calls: &'static [Call]) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(2);
    model.check(move || {
        let object = Arc::new(Object::default());
        let start = |&call| {
            let object = object.clone();
            loom::thread::spawn(move || object.call(call))
        };
        let threads = Vec::from_iter(calls[1..].iter().map(start));
        object.call(calls[0]);
        threads.into_iter().for_each(|thread| thread.join().unwrap());

        let count = |kinds: &[Call]| calls.iter().filter(|it| kinds.contains(it)).count();
        let writes = count(&[Thread(Exclusive), Async(Exclusive), Reentering]);
        object.require(object.numbers.iter().all(|it| it.load(Relaxed) == writes));
        assert!(!object.is_wrong.load(Relaxed), "a call did not run alone");
        assert_eq!(object.notices.load(Relaxed), count(&[Notice]));
        let mut ticket = None;
        _ = object.lock.poll_lock(Share::of_future(Exclusive), &mut ticket, Waker::noop());
        assert_eq!(ticket, None, "the lock is not free");
    });
}

#[test]
fn threads_take_turns() {
    check(&[Thread(Exclusive), Thread(Exclusive), Thread(Shared)]);
    check(&[Thread(Exclusive), Thread(Shared), Thread(Shared)]);
}

#[test]
fn async_calls_take_turns_with_threads() {
    check(&[Async(Exclusive), Async(Shared), Thread(Exclusive)]);
}

#[test]
fn a_cancelled_call_passes_the_lock_on() {
    check(&[Thread(Exclusive), Cancelled(Exclusive), Async(Exclusive)]);
    check(&[Thread(Shared), Cancelled(Exclusive), Thread(Shared)]);
}

#[test]
fn a_nested_call_passes_the_queue_or_fails() {
    check(&[Nested, Reentering]);
}

#[test]
fn a_notice_is_delivered_once_and_never_during_a_write() {
    check(&[Thread(Exclusive), Notice, Async(Exclusive)]);
}

#[test]
#[should_panic = "a call did not run alone"]
fn without_its_orderings_the_lock_loses_a_write() {
    crate::weakened::WEAKENED.set(true);
    check(&[Thread(Exclusive), Thread(Exclusive)]);
}
