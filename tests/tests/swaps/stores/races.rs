//! Updates against other writers, against themselves, and against panics.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Barrier;
use std::thread;

use objsys::Store;
use objsys::store::ErrorKind;
use serde::{Deserialize, Deserializer, Serialize};

use super::{Rig, assert_fails};
use crate::support::Latch;

#[test]
fn no_update_is_lost_while_the_store_grows_and_is_split() {
    const THREADS: u32 = 4;
    const ROUNDS: u32 = 6_000;
    let rig = Rig::new();
    let store = rig.store::<u32, u32>();
    let work = |thread| {
        for round in 0..ROUNDS {
            let add = |old: Option<u32>| {
                if round.is_multiple_of(500) {
                    thread::yield_now();
                }
                Some(old.unwrap_or(0) + 1)
            };
            store.update(&(round % 3), add).unwrap();
            let own = 3 + thread * ROUNDS + round;
            store.insert(&own, &0).unwrap();
            assert_eq!(store.get(&own), Ok(Some(0)));
        }
    };
    thread::scope(|scope| (0..THREADS).for_each(|thread| _ = scope.spawn(move || work(thread))));
    assert_eq!(store.iter().map(|entry| entry.unwrap().1).sum::<u32>(), THREADS * ROUNDS);
    assert_eq!(store.len(), Ok((3 + THREADS * ROUNDS) as usize));
}

#[test]
fn an_update_delays_only_the_writers_of_its_own_key() {
    type Write = fn(&Store<u32, u32>);
    let writes: [(Write, _); 4] = [
        (|store| store.insert(&0, &5).unwrap(), Some(5)),
        (|store| assert_eq!(store.remove(&0), Ok(true)), None),
        (|store| _ = store.update(&0, |old| Some(old? * 10)).unwrap(), Some(20)),
        (|store| store.clear().unwrap(), None),
    ];
    for (write, expected) in writes {
        let (rig, latch) = (Rig::new(), Latch::default());
        let store = rig.store::<u32, u32>();
        store.insert(&0, &1).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| store.update(&0, |old| (latch.stop(), Some(old? + 1)).1).unwrap());
            latch.wait_until_reached();
            let writer = scope.spawn(|| write(&store));
            // These are enough to fall in every shard.
            (1..2_000).for_each(|key| store.insert(&key, &key).unwrap());
            assert_eq!(store.get(&0), Ok(Some(1)));
            assert!(!writer.is_finished());
            latch.open();
        });
        assert_eq!(store.get(&0), Ok(expected));
    }
}

#[test]
fn a_closure_may_use_its_store_but_not_write_its_own_key() {
    let rig = Rig::new();
    let store = rig.store::<u32, u32>();
    let result = store.update(&0, |_| {
        assert_eq!((store.get(&0), store.len(), store.keys().count()), (Ok(None), Ok(0), 0));
        // These are enough to split the store under the update.
        (1..20_000).for_each(|key| store.insert(&key, &key).unwrap());
        let inner = store.update(&1, |old| {
            assert_fails(store.insert(&0, &9), ErrorKind::Deadlock, "its own update");
            Some(old? + 1)
        });
        assert_fails(store.remove(&0), ErrorKind::Deadlock, "its own update");
        assert_fails(store.update(&0, |_| unreachable!()), ErrorKind::Deadlock, "its own update");
        assert_fails(store.clear(), ErrorKind::Deadlock, "its own update");
        inner.unwrap()
    });
    assert_eq!((result, store.get(&0)), (Ok(Some(2)), Ok(Some(2))));
}

#[test]
fn of_updates_that_wait_for_each_other_exactly_one_gets_an_error() {
    for threads in [2, 3, 5] {
        let rig = Rig::new();
        let open = |name: usize| rig.context.store::<usize, ()>(&(name % 2).to_string()).unwrap();
        let all_locked = Barrier::new(threads);
        let work = |me| {
            let (next, mut inner) = ((me + 1) % threads, Ok(()));
            let outer = open(me).update(&me, |_| {
                all_locked.wait();
                inner = open(next).insert(&next, &());
                Some(())
            });
            outer.unwrap();
            inner.err().map(|error| error.kind())
        };
        let errors: Vec<_> = thread::scope(|scope| {
            let running = Vec::from_iter((0..threads).map(|me| scope.spawn(move || work(me))));
            running.into_iter().filter_map(|thread| thread.join().unwrap()).collect()
        });
        assert_eq!(errors, [ErrorKind::Deadlock]);
    }
}

/// Text that runs [`WHILE_DECODING`] before it is read from the store's own bytes.
#[derive(Debug, PartialEq, Serialize)]
struct Hooked(String);

thread_local!(static WHILE_DECODING: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) });

impl<'de> Deserialize<'de> for Hooked {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        WHILE_DECODING.take().into_iter().for_each(|hook| hook());
        String::deserialize(deserializer).map(Self)
    }
}

#[test]
fn a_reader_keeps_its_entry_while_that_is_replaced() {
    for len in [3, 100, 100_000] {
        let rig = Rig::new();
        let (store, writer) = (rig.store::<u8, Hooked>(), rig.store::<u8, String>());
        writer.insert(&0, &"a".repeat(len)).unwrap();
        WHILE_DECODING.set(Some(Box::new(move || {
            (0..300).for_each(|_| writer.insert(&0, &"b".repeat(len)).unwrap());
        })));
        assert!(store.get(&0) == Ok(Some(Hooked("a".repeat(len)))));
        assert!(store.get(&0) == Ok(Some(Hooked("b".repeat(len)))));
    }
}

#[test]
fn a_panic_reaches_the_caller_as_it_was_and_poisons_nothing() {
    let rig = Rig::new();
    let store = rig.store::<u8, Hooked>();
    store.insert(&0, &Hooked("kept".into())).unwrap();
    let throw = || panic::resume_unwind(Box::new(7_u8));
    let assert_throws = |work: &dyn Fn()| {
        let payload = panic::catch_unwind(AssertUnwindSafe(work)).unwrap_err();
        assert_eq!(payload.downcast_ref(), Some(&7_u8));
    };
    assert_throws(&|| _ = store.update(&0, |_| throw()));
    assert_throws(&|| _ = store.update(&1, |_| store.update(&0, |_| throw()).unwrap()));
    for work in [&(|| _ = store.get(&0)) as &dyn Fn(), &|| _ = store.update(&0, |_| None)] {
        WHILE_DECODING.set(Some(Box::new(move || drop(throw()))));
        assert_throws(work);
    }
    assert_eq!(store.len(), Ok(1));
    let elsewhere = thread::spawn(move || [0, 1].map(|key| store.update(&key, |old| old)));
    assert_eq!(elsewhere.join().unwrap(), [Ok(Some(Hooked("kept".into()))), Ok(None)]);
}

#[test]
fn a_thread_locals_destructor_can_use_a_store() {
    struct Flush(Store<u8, String>);
    impl Drop for Flush {
        fn drop(&mut self) {
            self.0.update(&0, |old| Some(old? + "!")).unwrap();
        }
    }
    thread_local!(static FLUSH: RefCell<Option<Flush>> = const { RefCell::new(None) });

    let rig = Rig::new();
    let (store, text) = (rig.store::<u8, String>(), "x".repeat(50));
    let run = || {
        // This is registered before the store's own thread-local, and so is destroyed after it.
        FLUSH.set(Some(Flush(store.clone())));
        store.insert(&0, &text).unwrap();
        store.get(&0).unwrap();
    };
    thread::scope(|scope| scope.spawn(run).join().unwrap());
    assert_eq!(store.get(&0), Ok(Some(text + "!")));
}
