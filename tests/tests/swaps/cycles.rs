//! Calls that lead back into an object while a swap is waiting for them.

use std::sync::{Condvar, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use objsys::{Error, Phase, SwapOptions};

use crate::account::*;
use crate::support::*;

const CALLERS: usize = 8;

/// Makes sure that a closing gate finds every caller on its way to the inner call.
fn work() {
    thread::sleep(Duration::from_micros(300));
}

fn on_another_thread(call: impl FnOnce() + Send) {
    thread::scope(|scope| scope.spawn(call).join().unwrap());
}

/// Swaps `a` while callers repeat `call`, which adds 2 to it.
///
/// The default limits would not do on a busy machine, where starting a thread can take 100 ms. A few
/// rounds of such calls outlast the default pause, and the swap then rests for most of its deadline.
fn swap_during(call: impl Fn(&Client) + Sync) {
    let (registry, a) = registry_with(edition(1));
    let made = under_load(
        CALLERS,
        |_| call(&a),
        || {
            registry.swap_with("a", edition(2), &patient()).unwrap();
        },
    );
    assert_eq!(a.read(), Ok((2, 2 * made)));
}

#[test]
fn a_nested_call_is_never_held_back() {
    let (registry, a) = registry_with(edition(1));
    let b: Client = registry.load("b", edition(1)).unwrap();
    let swap = Mutex::new(None);
    let outer = || {
        *swap.lock().unwrap() = Some(registry.start_swap("a", edition(2), &patient()));
        wait_for_phase(&registry, Phase::Drain);
        // A future that was held back would be pending.
        let nested = || assert!(poll_once(Box::pin(a.tick()).as_mut()).is_ready());
        for _ in 0..100 {
            nested();
            b.run(&nested).unwrap();
        }
    };
    a.run_blocking(&outer).unwrap();
    swap.into_inner().unwrap().unwrap().wait().unwrap();
    assert_eq!(a.read(), Ok((2, 201)));
}

#[test]
fn a_stream_of_reentrant_calls() {
    // Each inner call stays until the next has begun, so they overlap for as long as any come.
    let (entered, changed) = (Mutex::new(0), Condvar::new());
    let relay = || {
        let mut count = entered.lock().unwrap();
        *count += 1;
        changed.notify_all();
        let (own, longest) = (*count, Duration::from_millis(30));
        drop(changed.wait_timeout_while(count, longest, |count| *count == own));
    };
    swap_during(|a| a.run(&|| a.run(&relay).unwrap()).unwrap());
    swap_during(|a| a.run_blocking(&|| a.run_blocking(&relay).unwrap()).unwrap());
    swap_during(|a| a.run(&|| a.run_blocking(&relay).unwrap()).unwrap());
}

#[test]
fn a_stream_of_blocking_calls_that_come_back_on_new_threads() {
    swap_during(|a| {
        let outer = || {
            work();
            on_another_thread(|| a.run_blocking(&|| ()).unwrap());
        };
        a.run_blocking(&outer).unwrap();
    });
}

#[test]
fn a_stream_of_short_calls_that_come_back_on_new_threads() {
    swap_during(|a| {
        let outer = || {
            work();
            on_another_thread(|| a.run(&|| ()).unwrap());
        };
        a.run(&outer).unwrap();
    });
}

#[test]
fn a_stream_of_blocking_calls_that_come_back_as_async_ones() {
    swap_during(|a| {
        let outer = || {
            work();
            on_another_thread(|| _ = block_on(a.tick()).unwrap());
        };
        a.run_blocking(&outer).unwrap();
    });
}

#[test]
fn a_stream_of_calls_that_all_come_back_on_one_worker() {
    through_one_worker(work);
}

/// While this worker is inside, the swap sees nothing move, as if the worker were stuck too.
#[test]
fn a_stream_of_calls_that_all_come_back_on_one_slow_worker() {
    through_one_worker(|| thread::sleep(Duration::from_millis(5)));
}

fn through_one_worker(job: fn()) {
    let (jobs, inbox) = mpsc::channel::<(Client, mpsc::Sender<()>)>();
    let worker = thread::spawn(move || {
        for (a, done) in inbox {
            a.run_blocking(&job).unwrap();
            done.send(()).unwrap();
        }
    });
    swap_during(move |a| {
        let outer = || {
            let (done, wait) = mpsc::channel();
            jobs.send((a.clone(), done)).unwrap();
            wait.recv().unwrap();
        };
        a.run_blocking(&outer).unwrap();
    });
    worker.join().unwrap();
}

/// Makes `outside` with a lock held, and then a blocking call that needs the lock.
fn with_and_for(lock: &Mutex<()>, a: &Client, outside: impl Fn()) {
    let locked = lock.lock().unwrap();
    outside();
    drop(locked);
    let inside = || {
        work();
        drop(lock.lock());
    };
    a.run_blocking(&inside).unwrap();
}

#[test]
fn a_held_caller_has_a_lock_that_the_calls_inside_need() {
    let lock = Mutex::new(());
    swap_during(|a| with_and_for(&lock, a, || _ = block_on(a.tick()).unwrap()));
}

#[test]
fn a_tangle_of_calls_that_all_look_alike_may_defeat_the_swap_but_loses_nothing() {
    let ((registry, a), lock) = (registry_with(edition(1)), Mutex::new(()));
    let call = |_| with_and_for(&lock, &a, || a.run_blocking(&|| ()).unwrap());
    let mut serving = 0;
    let made = under_load(CALLERS, call, || {
        serving = match registry.swap_with("a", edition(2), &hasty()) {
            Ok(_) => 2,
            Err(Error::TimedOut { .. }) => 1,
            Err(other) => panic!("{other}"),
        };
    });
    assert_eq!(a.read(), Ok((serving, 2 * made)));
}

#[test]
fn two_objects_that_call_each_other_are_swapped_at_once_and_together() {
    let (registry, a) = registry_with(edition(1));
    let b: Client = registry.load("b", edition(1)).unwrap();
    let call = |caller: usize| {
        let (outer, inner) = [(&a, &b), (&b, &a)][caller % 2];
        let cross = || {
            work();
            inner.run_blocking(&|| ()).unwrap();
        };
        outer.run_blocking(&cross).unwrap();
    };
    let defaults = SwapOptions::new();
    let made = under_load(CALLERS, call, || {
        for swap in ["a", "b"].map(|name| registry.start_swap(name, edition(2), &defaults)) {
            swap.wait().unwrap();
        }
        let group = [("a", edition(3)), ("b", edition(3))];
        registry.swap_group(group, &defaults).unwrap();
    });
    assert_eq!([a.read(), b.read()], [Ok((3, made)), Ok((3, made))]);
}
