//! `&mut self`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Barrier, mpsc};
use std::task::Poll::Ready;
use std::thread;
use std::time::Duration;

use objsys::{CallError, Handle, HostClass, Registry, SwapOptions, Transfer, TransferError};
use objsys_tests::{PATIENCE, eventually, plugin};

use super::classes::{Book, Open};
use super::interface::Ledger;
use super::{Door, Task, load};
use crate::support::finish;

fn open() -> Handle<dyn super::Latch> {
    Handle::new(Open)
}

#[track_caller]
fn assert_reentry<T: std::fmt::Debug>(result: Result<T, CallError>) {
    let error = result.unwrap_err();
    assert!(error.to_string().contains("from inside one of its own calls"), "{error}");
}

#[test]
fn no_count_is_lost_by_calls_of_every_kind_through_swaps() {
    const ROUNDS: u64 = 1500;
    let (registry, book) = load::<dyn Ledger>();
    let (plugin, in_host) = (plugin("methods"), || HostClass::new::<dyn Ledger>(Book::default));
    let options = SwapOptions::new().deadline(PATIENCE).max_pause(PATIENCE);
    thread::scope(|scope| {
        for seed in 0..4 {
            let (book, mut random) = (&book, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                for _ in 0..ROUNDS {
                    book.read_around(&thread::yield_now).unwrap();
                    match random.u8(..3) {
                        0 => book.add(1).unwrap(),
                        1 => book.add_around(1, &thread::yield_now).unwrap(),
                        _ => finish(book.add_after(1, open())).unwrap(),
                    };
                }
            });
        }
        for _ in 0..3 {
            registry.swap_with("it", in_host().with_transfer().with_lifecycle(), &options).unwrap();
            registry.swap_with("it", &plugin, &options).unwrap();
        }
    });
    assert_eq!(book.total(), Ok(4 * ROUNDS));
}

#[test]
fn an_object_with_no_name_has_the_exclusion_too() {
    let (book, door) = (Handle::<dyn Ledger>::new(Book::default()), Door::default());
    let mut first = Task::pending(book.add_after(1, door.handle()));
    let mut second = Task::pending(book.add_after(2, open()));
    door.open();
    assert_eq!((first.poll(), second.poll()), (Ready(Ok(1)), Ready(Ok(3))));
}

#[test]
fn methods_that_take_a_shared_self_overlap() {
    let ((_registry, book), both_inside) = (load::<dyn Ledger>(), Barrier::new(2));
    let read = || book.read_around(&|| _ = both_inside.wait()).unwrap();
    thread::scope(|scope| _ = (scope.spawn(read), read()));
}

#[test]
fn a_panic_poisons_nothing() {
    let (_registry, book) = load::<dyn Ledger>();
    assert!(matches!(book.add_and_panic(2), Err(CallError::Panicked { .. })));
    assert!(book.add_around(5, &|| panic!("in a callback")).is_err());
    assert_eq!(book.add(1), Ok(3));
}

#[test]
fn reentry_is_an_error_unless_both_calls_share() {
    let (_registry, book) = load::<dyn Ledger>();
    let inside_exclusive = || {
        assert_reentry(book.add(1));
        assert_reentry(book.total());
        assert_reentry(finish(book.read_after(open())));
    };
    assert_eq!(book.add_around(5, &inside_exclusive), Ok(5));
    let inside_shared = || {
        assert_reentry(book.add(1));
        assert_reentry(finish(book.add_after(1, open())));
        assert_eq!(book.total(), Ok(5));
    };
    assert_eq!(book.read_around(&inside_shared), Ok(5));
    let error = finish(book.add_through(book.clone())).unwrap().unwrap_err();
    assert!(error.contains("from inside one of its own calls"), "{error}");
    assert_eq!(book.add(1), Ok(6));
}

#[test]
fn a_nested_shared_call_passes_a_waiting_exclusive_one() {
    let (_registry, book) = load::<dyn Ledger>();
    let (send, waiting) = mpsc::channel();
    let inside = || {
        let queue = || send.send(Task::pending(book.add_after(1, open()))).unwrap();
        thread::scope(|scope| _ = scope.spawn(queue));
        assert_eq!(book.total(), Ok(0));
    };
    book.read_around(&inside).unwrap();
    assert_eq!(waiting.recv().unwrap().poll(), Ready(Ok(1)));
}

#[test]
fn async_calls_wait_in_order_without_blocking_and_may_be_cancelled() {
    let ((_registry, book), door) = (load::<dyn Ledger>(), Door::default());
    let reader = Task::pending(book.read_after(door.handle()));
    let cancelled = Task::pending(book.add_after(100, open()));
    let handed_over = Task::pending(book.add_after(200, open()));
    let mut writer = Task::pending(book.add_after(1, door.handle()));
    let mut late_readers = [(); 2].map(|()| Task::pending(book.read_after(open())));

    drop(cancelled);
    assert!(!handed_over.is_woken());
    drop(reader);
    assert!(handed_over.is_woken() && !writer.is_woken());
    drop(handed_over);
    assert!(writer.is_woken() && writer.poll().is_pending());
    assert!(late_readers.iter_mut().all(|it| !it.is_woken() && it.poll().is_pending()));
    door.open();
    assert_eq!(writer.poll(), Ready(Ok(1)));
    assert!(late_readers.iter_mut().rev().all(|it| it.is_woken() && it.poll() == Ready(Ok(1))));
}

#[test]
fn a_thread_that_would_wait_for_its_own_future_gets_an_error_and_others_wait() {
    let ((_registry, book), door) = (load::<dyn Ledger>(), Door::default());
    let mut suspended = Task::pending(book.add_after(1, door.handle()));
    thread::scope(|scope| {
        let other = scope.spawn(|| book.add(10));
        let error = book.total().unwrap_err().to_string();
        assert!(error.contains("an async call that this thread has to poll"), "{error}");
        door.open();
        assert_eq!(suspended.poll(), Ready(Ok(1)));
        assert_eq!(other.join().unwrap(), Ok(11));
    });
}

#[test]
fn a_notice_waits_for_an_exclusive_call_and_the_swap_keeps_its_deadline() {
    let ((registry, book), door) = (load::<dyn Ledger>(), Door::default());
    let next = plugin("methods");
    let mut writer = Task::pending(book.add_after(7, door.handle()));
    // A swap may give up before it sends a notice, if the machine is slow.
    for milliseconds in [300, 1500] {
        let options = SwapOptions::new().deadline(Duration::from_millis(milliseconds));
        registry.swap_with("it", &next, &options).unwrap_err();
    }
    door.open();
    assert_eq!(writer.poll(), Ready(Ok(7)));
    eventually("a notice arrives", || !book.notices().unwrap().is_empty());
    let notices = book.notices().unwrap();
    assert_eq!(notices[0], "SwapWaiting at 7");
    assert!(notices.iter().all(|notice| notice.ends_with("at 7")), "{notices:?}");
}

/// A swap whose `save` is stuck lets calls in again once its pause is over.
#[test]
fn an_exclusive_call_waits_for_save() {
    static SAVING: AtomicBool = AtomicBool::new(false);
    static MAY_END: AtomicBool = AtomicBool::new(false);

    #[objsys::interface]
    trait Probe {
        async fn sees_save(&mut self, entered: &(dyn Fn() + Sync)) -> bool;
    }

    struct Slow;

    impl Probe for Slow {
        async fn sees_save(&mut self, entered: &(dyn Fn() + Sync)) -> bool {
            let seen = SAVING.load(SeqCst);
            entered();
            seen
        }
    }

    impl Transfer for Slow {
        type State = ();

        fn save(&self) {
            SAVING.store(true, SeqCst);
            eventually("save may end", || MAY_END.load(SeqCst));
            SAVING.store(false, SeqCst);
        }

        fn restore(&mut self, (): ()) -> Result<(), TransferError> {
            Ok(())
        }
    }

    let (registry, class) =
        (Registry::new(), || HostClass::new::<dyn Probe>(|| Slow).with_transfer());
    let probe = registry.load::<dyn Probe>("it", class()).unwrap();
    let options = SwapOptions::new().deadline(PATIENCE).max_pause(Duration::from_millis(50));
    thread::scope(|scope| {
        scope.spawn(|| registry.swap_with("it", class(), &options));
        eventually("save begins", || SAVING.load(SeqCst));
        let caller = scope.spawn(|| finish(probe.sees_save(&|| MAY_END.store(true, SeqCst))));
        // Without the exclusion, the call gets in as soon as the pause is over.
        thread::sleep(Duration::from_millis(400));
        MAY_END.store(true, SeqCst);
        assert_eq!(caller.join().unwrap(), Ok(false));
    });
}

/// Without the host's extension, the plugin would give the second thread another representative.
#[test]
#[cfg(target_os = "linux")]
fn a_plugin_learns_its_cpu_from_the_host() {
    let (_registry, book) = load::<dyn Ledger>();
    // SAFETY: it has no preconditions.
    let cpu = unsafe { libc::sched_getcpu() } as usize;
    let ask = |number| {
        // SAFETY: zeros are an empty set, and the size is that of the set.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::CPU_SET(cpu, &mut set);
            assert_eq!(libc::sched_setaffinity(0, size_of_val(&set), &set), 0);
        }
        book.representative(number).unwrap()
    };
    for number in [1, 2] {
        assert_eq!(thread::scope(|scope| scope.spawn(|| ask(number)).join().unwrap()), 1);
    }
}
