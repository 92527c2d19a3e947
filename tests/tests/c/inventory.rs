//! A store that a Rust plugin and a C plugin share.

#[path = "../../fixtures/inventory/src/interface.rs"]
mod interface;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{iter, thread};

use interface::Inventory;
use objsys::{CallError, Handle, Registry, Source};
use objsys_tests::{PATIENCE, eventually, open, plugin};

use crate::support;

fn in_c() -> Source {
    open(support::build::<dyn Inventory>("inventory")).into()
}

fn in_rust() -> Source {
    plugin("inventory-fixture").class("Warehouse").unwrap()
}

fn load(class: Source) -> (Registry, Handle<dyn Inventory>) {
    let registry = Registry::new();
    let stock = registry.load("stock", class).unwrap();
    (registry, stock)
}

#[test]
fn each_language_finds_the_entries_of_the_other_and_c_keeps_a_field_it_does_not_know() {
    // C writes the longest form of every head, and Rust the shortest.
    let items =
        [0, 1, 31, 32, 62, 63, 255, 256, 70_000].map(|len| "é".repeat(len / 2) + &"x"[..len % 2]);
    let (registry, stock) = load(in_rust());
    for item in &items {
        assert_eq!(stock.add(item, 1), Ok(1));
        stock.set_label(item, "fragile").unwrap();
    }
    registry.swap("stock", in_c()).unwrap();
    for item in &items {
        assert_eq!(
            (stock.add(item, 1 << 40), stock.count(item)),
            (Ok((1 << 40) + 1), Ok(Some((1 << 40) + 1)))
        );
    }
    assert_eq!((stock.add("from C", 7), stock.add("gone", 1)), (Ok(7), Ok(1)));
    assert_eq!((stock.remove("gone"), stock.remove("gone")), (Ok(true), Ok(false)));
    assert_eq!(stock.count("gone"), Ok(None));
    let total = 9 * ((1 << 40) + 1) + 7;
    assert_eq!(stock.total(), Ok(total));

    registry.swap("stock", in_rust()).unwrap();
    assert_eq!((stock.total(), stock.count("from C")), (Ok(total), Ok(Some(7))));
    assert!(items.iter().all(|item| stock.label(item).unwrap() == "fragile"));
    assert_eq!(registry.status().objects[0].counters["additions"], 20);
    registry.unload("stock").unwrap().wait(PATIENCE).unwrap();
}

#[test]
fn bad_keys_values_and_cursors_from_c_are_refused() {
    let (registry, stock) = load(in_c());
    stock.add("nails", 3).unwrap();
    let Err(CallError::Failed { message, .. }) = stock.spoil("nails") else { panic!() };
    let expected = ["value is empty", "cut short", "more than one value", "cut short", "cursor"];
    assert_eq!(message.lines().count(), expected.len(), "{message}");
    assert!(message.lines().zip(expected).all(|(line, words)| line.contains(words)), "{message}");
    assert_eq!((stock.total(), registry.status().objects[0].stores[0].entries), (Ok(3), 1));
}

#[test]
fn no_write_is_lost_while_the_two_take_turns_under_load() {
    let (builds, stop) = ([in_c(), in_rust()], AtomicBool::new(false));
    let (registry, stock) = load(in_rust());
    let add = || {
        let add = || (!stop.load(Relaxed)).then(|| stock.add("nails", 1).unwrap());
        iter::from_fn(add).take(1_000_000).count() as u64
    };
    let added: u64 = thread::scope(|scope| {
        let callers = [(); 3].map(|()| scope.spawn(add));
        eventually("the callers have begun", || stock.total() != Ok(0));
        let swapped =
            builds.iter().cycle().take(40).try_for_each(|it| registry.swap("stock", it).map(drop));
        stop.store(true, Relaxed);
        swapped.unwrap();
        callers.map(|caller| caller.join().unwrap()).iter().sum()
    });
    assert_eq!(stock.count("nails"), Ok(Some(added)));
}

#[test]
fn a_store_keeps_no_plugin_mapped_and_a_returned_object_does_not_keep_the_store() {
    let (registry, stock) = load(in_rust());
    let clerk = stock.clerk().unwrap().unwrap();
    stock.add("nails", 1).unwrap();
    assert!(
        matches!(stock.spoil("nails"), Err(CallError::Panicked { message, .. }) if message == "spoilt")
    );

    registry.swap("stock", in_rust()).unwrap();
    assert_eq!(clerk.add("nails", 1), Ok(Ok(2)));
    drop(clerk);
    eventually("the first copy is unmapped", || objsys_tests::still_retiring(&registry) == 0);
    assert_eq!(stock.add("nails", 1), Ok(3));

    let clerk = stock.clerk().unwrap().unwrap();
    let retirement = registry.unload("stock").unwrap();
    eventually("the store has ended", || clerk.add("nails", 1).unwrap().is_err());
    let error = clerk.add("nails", 1).unwrap().unwrap_err();
    assert_eq!(error, "store `items`: its object has been destroyed");
    drop(clerk);
    retirement.wait(PATIENCE).unwrap();
}
