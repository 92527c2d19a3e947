//! Updates in which each object is swapped by itself.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use objsys::{Class, Error, Registry, Source};
use objsys_tests::eventually;

use crate::account::*;
use crate::support::*;

fn accounts(source: Source, count: u64) -> (Registry, Class<dyn Account>, Vec<Client>) {
    let registry = Registry::new();
    let class = registry.class::<dyn Account>(source).unwrap();
    let create = |number: u64| {
        let client = class.create(&number.to_string(), &()).unwrap();
        client.add(number).unwrap();
        client
    };
    let clients = Vec::from_iter((0..count).map(create));
    (registry, class, clients)
}

fn editions(clients: &[Client]) -> Vec<u32> {
    clients.iter().map(|it| it.read().unwrap().0).collect()
}

#[test]
fn every_object_keeps_its_state_and_loses_no_call() {
    let (_registry, class, clients) = accounts(edition(1), 500);
    let next = AtomicU32::new(0);
    let call = |_| clients[next.fetch_add(1, Relaxed) as usize % 500].run(&|| ()).unwrap();
    let made = under_load(2, call, || {
        let report = class.update(edition(2), &patient().lazy(true)).unwrap();
        assert_eq!((report.objects, report.states_carried), (500, 500));
    });
    assert_eq!(editions(&clients), [2; 500]);
    let total: u64 = clients.iter().map(|it| it.add(0).unwrap()).sum();
    assert_eq!(total, made + (0..500).sum::<u64>());
}

#[test]
fn an_object_is_paused_only_for_itself() {
    let (saving, saves) = (Latch::default(), AtomicU32::new(0));
    let inside = saving.clone();
    let first_save_sticks = hooked(1, move |step| {
        if step == Step::Save && saves.fetch_add(1, Relaxed) == 0 {
            inside.stop();
        }
        Ok(())
    });
    let (registry, class, clients) = accounts(first_save_sticks, 1);
    let others = thread::scope(|scope| {
        let others = ["b", "c"].map(|name| class.create(name, &()).unwrap());
        let update = scope.spawn(|| class.update(edition(2), &patient().lazy(true)));
        saving.wait_until_reached();
        let is_paused = |name: &str| {
            let swaps = registry.status().swaps;
            swaps.iter().any(|swap| swap.objects == [name])
        };
        eventually("the others are done", || {
            ["0", "b", "c"].into_iter().filter(|name| is_paused(name)).count() == 1
                && registry.status().objects.iter().filter(|it| it.version == 2).count() == 2
        });
        saving.open();
        update.join().unwrap().unwrap();
        others
    });
    assert_eq!((editions(&clients), editions(&others)), (vec![2], vec![2, 2]));
}

#[test]
fn a_busy_object_is_left_behind_and_a_later_update_brings_it_along() {
    let (_registry, class, clients) = accounts(edition(1), 4);
    let sleeper = Parked::blocking(&clients[0]);
    let options = patient().deadline(std::time::Duration::from_secs(2)).lazy(true);
    let update = class.update(edition(2), &options);
    assert_error!(update, Error::PartlyUpdated { .. }, "except for 0:", "never came out");
    assert_eq!(editions(&clients), [1, 2, 2, 2]);
    assert_eq!(class.create("new", &()).unwrap().read(), Ok((2, 0)));

    sleeper.finish();
    class.update(edition(2), &patient().lazy(true)).unwrap();
    assert_eq!(clients[0].read(), Ok((2, 1)));
}

#[test]
fn a_bad_build_is_found_before_it_spreads() {
    let (_registry, class, clients) = accounts(edition(1), 1000);
    let restores = std::sync::Arc::new(AtomicU32::new(0));
    let counted = restores.clone();
    let broken = hooked(2, move |step| match step {
        Step::Restore => Err(format!("no luck in {}", counted.fetch_add(1, Relaxed))),
        _ => Ok(()),
    });
    assert_error!(class.update(broken, &patient().lazy(true)), Error::Restore { .. }, "no luck");
    assert!(restores.load(Relaxed) < 1000);
    assert_eq!(editions(&clients), [1; 1000]);
    assert_eq!(class.create("new", &()).unwrap().read(), Ok((1, 0)));
}

#[test]
fn a_fault_stops_the_objects_that_are_under_way_and_new_objects_get_the_old_build() {
    let (registry, class, clients) = accounts(edition(1), 3);
    let (sleeper, restores) = (Parked::blocking(&clients[0]), AtomicU32::new(0));
    let fails_later = hooked(2, move |step| match step {
        Step::Restore if restores.fetch_add(1, Relaxed) > 0 => Err("no luck".into()),
        _ => Ok(()),
    });
    // The first object would wait for its sleeper. One of the others goes in before the second
    // fails, unless their swaps overlap.
    let error = class.update(fails_later, &patient().lazy(true)).unwrap_err();
    assert!(error.to_string().contains("no luck"), "{error}");
    assert!(registry.status().swaps.is_empty() && editions(&clients)[0] == 1);
    assert_eq!(class.create("new", &()).unwrap().read(), Ok((1, 0)));
    sleeper.finish();
}

#[test]
fn a_lazy_group_keeps_its_position_in_the_queue() {
    let (registry, _class, clients) = accounts(edition(1), 2);
    let sleeper = Parked::blocking(&clients[0]);
    let group =
        registry.start_swap_group([("0", edition(2)), ("1", edition(2))], &patient().lazy(true));
    let later = registry.start_swap("1", edition(3), &patient());
    sleeper.finish();
    assert_eq!(group.wait().unwrap().objects, 2);
    later.wait().unwrap();
    assert_eq!(editions(&clients), [2, 3]);
}
