//! Stores through swaps, failed swaps and unloads.

use std::error::Error;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use objsys::store::ErrorKind;
use objsys::{Construct, Context, HostClass, Store, SwapOptions};
use objsys_tests::{PATIENCE, eventually};

use super::{Keeper, Rig, assert_fails, context_of, lender};
use crate::support::{Latch, assert_error};

/// Writes a key as it is constructed, called and destroyed. With `FAILS`, the constructor fails.
struct Writer<const FAILS: bool>(Store<String, bool>);

impl<const FAILS: bool> Construct for Writer<FAILS> {
    type Config = ();

    fn construct((): (), context: Context) -> Result<Self, Box<dyn Error>> {
        let store = context.store::<String, _>("s")?;
        store.insert("constructed", &FAILS)?;
        if FAILS { Err("it will not".into()) } else { Ok(Self(store)) }
    }
}

impl<const FAILS: bool> Keeper for Writer<FAILS> {
    fn run(&self, _: &dyn Fn()) {
        self.0.insert("called", &true).unwrap();
    }
}

impl<const FAILS: bool> Drop for Writer<FAILS> {
    fn drop(&mut self) {
        self.0.insert("destroyed", &true).unwrap();
    }
}

fn writer<const FAILS: bool>() -> HostClass<Writer<FAILS>> {
    HostClass::constructed::<dyn Keeper>()
}

#[test]
fn a_swap_waits_for_no_call_and_the_old_calls_write_is_kept() {
    let (rig, latch) = (Rig::new(), Latch::default());
    let store = rig.store::<u8, u8>();
    thread::scope(|scope| {
        let write = || _ = store.update(&0, |_| (latch.stop(), Some(7)).1).unwrap();
        let object = &rig.object;
        scope.spawn(move || object.run(&write).unwrap());
        latch.wait_until_reached();
        let report = rig.registry.swap("it", lender()).unwrap();
        assert_eq!((report.paused, report.states_carried), (Duration::ZERO, 0));
        latch.open();
    });
    assert_eq!(context_of(&rig.object).store::<u8, u8>("s").unwrap().get(&0), Ok(Some(7)));
}

#[test]
fn what_a_failed_swap_wrote_stays() {
    let rig = Rig::new();
    let store = rig.store::<String, bool>();
    assert_error!(rig.registry.swap("it", writer::<true>()), objsys::Error::Construct { .. });
    assert_eq!(store.get("constructed"), Ok(Some(true)));

    let options = SwapOptions::new().check::<dyn Keeper>(|new| {
        new.run(&|| ())?;
        Err("it is not good enough".into())
    });
    rig.registry.swap_with("it", writer::<false>(), &options).unwrap_err();
    assert_eq!((store.get("constructed"), store.get("called")), (Ok(Some(false)), Ok(Some(true))));
    eventually("the rejected version is destroyed", || store.contains_key("destroyed").unwrap());
}

#[test]
fn a_swap_to_a_build_that_cannot_read_the_entries_is_refused() {
    let rig = Rig::new();
    let store = rig.context.versioned_store::<u8, u8>("s", 2, &[], |it| it.decode()).unwrap();
    store.insert(&0, &0).unwrap();
    let result = rig.registry.swap("it", writer::<false>());
    assert_error!(result, objsys::Error::Construct { .. }, "store `s`", "version 2");
    assert_eq!(store.len(), Ok(1));
}

#[test]
fn stores_end_once_the_last_call_and_destructor_are_done() {
    let (rig, latch) = (Rig::new(), Latch::default());
    let (store, hits) = (rig.store::<String, bool>(), rig.context.counter("hits").unwrap());
    let retirement = thread::scope(|scope| {
        scope.spawn(|| {
            rig.object.run(&|| (latch.stop(), store.insert("late", &true).unwrap()).1).unwrap()
        });
        latch.wait_until_reached();
        rig.registry.swap("it", writer::<false>()).unwrap();
        let retirement = rig.registry.unload("it").unwrap();
        eventually("one version is left", || store.contains_key("destroyed").unwrap());
        latch.open();
        retirement
    });
    retirement.wait(PATIENCE).unwrap();

    let ended = |result| assert_fails::<()>(result, ErrorKind::Ended, "destroyed");
    ended(store.get("late").map(drop));
    ended(store.contains_key("late").map(drop));
    ended(store.insert("late", &true));
    ended(store.remove("late").map(drop));
    ended(store.update("late", |_| unreachable!()).map(drop));
    ended(store.len().map(drop));
    ended(store.clear());
    ended(rig.context.store::<u8, u8>("another").map(drop));
    ended(rig.context.counter("hits").map(drop));
    assert_eq!(Vec::from_iter(store.iter().map(|it| it.unwrap_err().kind())), [ErrorKind::Ended]);
    assert_eq!(hits.fetch_add(1, Relaxed), 0);

    // A new object of the same name starts afresh.
    let again = context_of(&rig.registry.load("it", lender()).unwrap());
    assert_eq!(again.store::<String, bool>("s").unwrap().len(), Ok(0));
}

#[test]
fn the_only_versions_destructor_can_write_and_dropping_the_registry_ends_the_stores() {
    let Rig { registry, context, .. } = Rig::new();
    registry.load::<dyn Keeper>("writer", writer::<false>()).unwrap();
    registry.unload("writer").unwrap().wait(PATIENCE).unwrap();

    let store = context.store::<u8, u8>("s").unwrap();
    drop(registry);
    eventually("the store has ended", || store.len().is_err());
}

#[test]
fn an_update_that_outlives_its_object_fails_and_so_does_one_that_waits_for_it() {
    let (rig, latch) = (Rig::new(), Latch::default());
    let store = rig.store::<u8, String>();
    store.insert(&0, &"long enough to be outside its bucket".into()).unwrap();
    thread::scope(|scope| {
        let first = scope.spawn(|| store.update(&0, |old| (latch.stop(), old).1));
        latch.wait_until_reached();
        let second = scope.spawn(|| store.update(&0, |old| old));
        rig.registry.unload("it").unwrap().wait(PATIENCE).unwrap();
        latch.open();
        for update in [first, second] {
            assert_fails(update.join().unwrap(), ErrorKind::Ended, "destroyed");
        }
    });
}
