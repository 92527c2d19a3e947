//! Objects as arguments and results.

use std::sync::{Arc, Mutex};

use objsys::{Handle, Holder, Registry};
use objsys_tests::{PATIENCE, is_mapped, looks_retired};
use values_api::{Account, Cursor, Store};

use crate::support::{alone, class, finish, fresh, held_only_by, image_of, load, poll_once};

struct Countdown(Arc<Mutex<u32>>);

impl Cursor for Countdown {
    fn next(&self) -> Option<u32> {
        let mut left = self.0.lock().unwrap();
        *left = left.checked_sub(1)?;
        Some(*left)
    }

    async fn rest(&self) -> Vec<u32> {
        std::iter::from_fn(|| self.next()).collect()
    }
}

struct Hosted;

impl Account for Hosted {
    fn add(&self, n: u64) -> u64 {
        n
    }

    fn note(&self) -> String {
        "the host's".into()
    }
}

fn items(store: &Handle<dyn Store>) -> Vec<u32> {
    finish(store.cursor().unwrap().rest()).unwrap()
}

#[test]
fn a_plugin_calls_the_hosts_objects_another_plugins_and_its_own() {
    alone(|| {
        let registry = Registry::new();
        let store = load::<dyn Store>(&registry);
        let other = registry.load::<dyn Store>("other", fresh()).unwrap();
        store.push(7).unwrap();
        other.push(8).unwrap();
        let left = Arc::new(Mutex::new(2));
        let hosts = Handle::new(Countdown(left.clone()));
        let cursors = [hosts, other.cursor().unwrap(), store.cursor().unwrap()];
        store.push_all(&cursors).unwrap();
        assert_eq!(items(&store), [7, 1, 0, 8, 7]);

        assert_eq!((Arc::strong_count(&left), other.cursors_alive()), (2, Ok(1)));
        drop(cursors);
        assert_eq!((Arc::strong_count(&left), other.cursors_alive()), (1, Ok(0)));
    });
}

#[test]
fn a_plugins_handles_follow_swaps_and_unloads() {
    alone(|| {
        let registry = Registry::new();
        let store = load::<dyn Store>(&registry);
        for is_looked_up in [false, true] {
            let account = registry.register::<dyn Account>("account", Hosted).unwrap();
            if is_looked_up {
                let found = store.look_up("account").unwrap().unwrap();
                assert_eq!(Handle::name(&found), "account");
            } else {
                store.keep(account).unwrap();
            }
            let ask = || store.ask().unwrap().unwrap_or_else(|error| error);
            assert_eq!(ask(), "the host's");
            registry.swap("account", class("Narrow")).unwrap();
            assert_eq!(ask(), "narrow");
            registry.swap("account", class("Wide")).unwrap();
            assert_eq!(ask(), "wide after 1 swaps");
            registry.unload("account").unwrap().wait(PATIENCE).unwrap();
            assert_eq!(ask(), "cannot call `note`: object `account` is unloaded");
        }
    });
}

#[test]
fn a_failed_look_up_says_why() {
    alone(|| {
        let registry = Registry::new();
        let store = load::<dyn Store>(&registry);
        let error = |name| store.look_up(name).unwrap().unwrap_err();
        assert_eq!(error("nobody"), "no object is named `nobody`");
        let unfit = error("it");
        assert!(unfit.contains("expected the interface `Account`, found `Store`"), "{unfit}");
    });
}

#[test]
fn a_returned_object_keeps_its_code_mapped() {
    alone(|| {
        let (registry, plugin) = (Registry::new(), fresh());
        let image = image_of(&plugin);
        let store = registry.load::<dyn Store>("it", plugin).unwrap();
        store.push(1).unwrap();
        let cursor = store.cursor().unwrap();

        let retirement = registry.unload("it").unwrap();
        held_only_by(&retirement, &Holder::Objects(1));
        assert!(is_mapped(image));
        assert_eq!(cursor.next(), Ok(Some(1)));
        drop(cursor);
        retirement.wait(PATIENCE).unwrap();
        assert!(looks_retired(image));
    });
}

#[test]
fn a_swap_with_state_neither_waits_for_a_returned_object_nor_moves_it() {
    alone(|| {
        let registry = Registry::new();
        let store = load::<dyn Store>(&registry);
        store.push(1).unwrap();
        store.push(2).unwrap();
        let cursor = store.cursor().unwrap();
        assert_eq!(cursor.next(), Ok(Some(1)));
        let mut pending = Box::pin(cursor.rest());
        assert!(poll_once(pending.as_mut()).is_pending());

        assert_eq!(registry.swap("it", fresh()).unwrap().states_carried, 1);
        store.push(3).unwrap();
        assert_eq!(store.cursors_alive(), Ok(0));
        assert_eq!(items(&store), [1, 2, 3]);

        let retirement = registry.unload("it").unwrap();
        held_only_by(&retirement, &Holder::Objects(1));
        assert_eq!(finish(pending), Ok(vec![2]));
        drop(cursor);
        retirement.wait(PATIENCE).unwrap();
    });
}

#[test]
fn importing_the_derive_hides_no_method() {
    use objsys::Value;

    #[derive(Value)]
    struct Book(u32);

    #[objsys::interface]
    trait Library {
        fn lend(&self, book: Book) -> u32;
    }

    impl Library for () {
        fn lend(&self, book: Book) -> u32 {
            book.0
        }
    }

    assert_eq!(Handle::<dyn Library>::new(()).lend(Book(7)), Ok(7));
}
