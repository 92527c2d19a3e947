//! Many objects of one class, and their update in one call.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use counter::Meter;
use objsys::status::EventKind;
use objsys::{CallError, Class, Construct, Context, Error, HostClass, Phase, Registry, Source};
use objsys_tests::{PATIENCE, eventually, plugin};
use serde::{Deserialize, Serialize};

use crate::account::*;
use crate::support::*;

#[objsys::interface]
trait Limiter {
    fn show(&self) -> String;
}

#[derive(Serialize, Deserialize)]
struct Settings {
    rate: u32,
}

/// Takes rates up to `MOST`.
struct Bucket<const MOST: u32>(String);

impl<const MOST: u32> Construct for Bucket<MOST> {
    type Config = Settings;

    fn construct(
        Settings { rate }: Settings,
        context: Context,
    ) -> Result<Self, Box<dyn std::error::Error>> {
        if rate > MOST {
            return Err(format!("{rate} is too fast").into());
        }
        Ok(Self(format!("{} {rate}/{MOST}", context.name())))
    }
}

impl<const MOST: u32> Limiter for Bucket<MOST> {
    fn show(&self) -> String {
        self.0.clone()
    }
}

fn buckets<const MOST: u32>() -> Source {
    HostClass::<Bucket<MOST>>::constructed::<dyn Limiter>().into()
}

fn accounts(source: Source) -> (Registry, Class<dyn Account>) {
    let registry = Registry::new();
    let class = registry.class(source).unwrap();
    (registry, class)
}

#[test]
fn each_object_keeps_its_configuration_and_any_constructor_can_stop_an_update() {
    let registry = Registry::new();
    let class = registry.class::<dyn Limiter>(buckets::<10>()).unwrap();
    let create = |name, rate| class.create(name, &Settings { rate });
    let objects = [create("x", 1).unwrap(), create("y", 9).unwrap()];
    let show = || objects.each_ref().map(|it| it.show().unwrap());

    assert_error!(create("z", 11), Error::Construct { .. }, "11 is too fast");
    assert_error!(create("x", 1), Error::Duplicate { .. });
    let misspelt = class.create("z", &BTreeMap::from([("rat", 1)]));
    assert_error!(misspelt, Error::Construct { .. }, "`z`", "`rate`");

    let update = class.update(buckets::<5>(), &patient());
    assert_error!(update, Error::Construct { .. }, "`y`", "9 is too fast");
    assert_eq!(show(), ["x 1/10", "y 9/10"]);
    assert_eq!(create("z", 2).unwrap().show().unwrap(), "z 2/10");

    assert_eq!(class.update(buckets::<20>(), &patient()).unwrap().objects, 3);
    assert_eq!(show(), ["x 1/20", "y 9/20"]);
    assert_eq!(create("w", 11).unwrap().show().unwrap(), "w 11/20");
}

#[test]
fn a_thousand_objects_are_updated_in_one_attempt_each_with_its_own_state() {
    let (registry, class) = accounts(edition(1));
    let create = |number: u64| {
        let client = class.create(&number.to_string(), &()).unwrap();
        client.add(number).unwrap();
        client
    };
    let clients = Vec::from_iter((0..1000).map(create));
    let outsider: Client = registry.load("outsider", edition(1)).unwrap();

    let report = class.update(edition(2), &patient()).unwrap();
    assert_eq!((report.states_carried, report.attempts), (1000, 1));
    for (number, client) in (0..).zip(&clients) {
        assert_eq!(client.read(), Ok((2, number)));
    }
    assert_eq!(outsider.read(), Ok((1, 0)));
}

#[test]
fn objects_come_and_go_during_an_update() {
    let (registry, class) = accounts(edition(1));
    let [stays, goes] = ["stays", "goes"].map(|name| class.create(name, &()).unwrap());
    let sleeper = Parked::blocking(&goes);
    thread::scope(|scope| {
        let update = scope.spawn(|| class.update(edition(2), &patient()));
        wait_for_phase(&registry, Phase::Drain);
        let comes = class.create("comes", &()).unwrap();
        comes.add(3).unwrap();
        // The update stops waiting for the sleeper, whose object it no longer needs.
        registry.unload("goes").unwrap();

        assert_eq!(update.join().unwrap().unwrap().objects, 2);
        assert_eq!([stays.read(), comes.read()], [Ok((2, 0)), Ok((2, 3))]);
    });
    assert_error!(goes.read(), CallError::Unloaded { .. });
    sleeper.finish();
    eventually("all else is gone", || registry.status().retired.is_empty());
}

#[test]
fn an_object_that_a_whole_update_overtakes_is_made_again() {
    let constructing = Latch::default();
    let (_registry, class) = accounts(stopping(1, Step::Construct, &constructing));
    thread::scope(|scope| {
        let slow = scope.spawn(|| class.create("slow", &()).unwrap());
        constructing.wait_until_reached();
        class.update(edition(2), &patient()).unwrap();
        constructing.open();
        assert_eq!(slow.join().unwrap().read(), Ok((2, 0)));
    });
}

#[test]
fn an_update_that_fails_only_for_a_latecomer_says_so() {
    let (registry, class) = accounts(edition(1));
    let early = class.create("early", &()).unwrap();
    let (sleeper, made) = (Parked::blocking(&early), AtomicU32::new(0));
    let second_fails = hooked(2, move |step| match step {
        Step::Construct if made.fetch_add(1, Relaxed) == 1 => Err("no such luck".into()),
        _ => Ok(()),
    });
    thread::scope(|scope| {
        let update = scope.spawn(|| class.update(&second_fails, &patient()));
        wait_for_phase(&registry, Phase::Drain);
        let late = class.create("late", &()).unwrap();
        sleeper.finish();
        assert_error!(
            update.join().unwrap(),
            Error::PartlyUpdated { .. },
            "except for late",
            "no such luck"
        );
        assert_eq!([early.read(), late.read()], [Ok((2, 1)), Ok((1, 0))]);

        class.update(&second_fails, &patient()).unwrap();
        assert_eq!(late.read(), Ok((2, 0)));
    });
}

#[test]
fn no_object_of_a_steady_stream_is_left_behind() {
    let (registry, class) = accounts(edition(1));
    let (live, names) = (Mutex::new(BTreeMap::new()), AtomicU32::new(0));
    let churn = |_| {
        let name = names.fetch_add(1, Relaxed);
        let client = class.create(&name.to_string(), &()).unwrap();
        client.add(name.into()).unwrap();
        let mut live = live.lock().unwrap();
        live.insert(name, client);
        if live.len() > 20 {
            let (oldest, _) = live.pop_first().unwrap();
            registry.unload(&oldest.to_string()).unwrap();
        }
    };
    under_load(2, churn, || {
        for number in 2..20 {
            class.update(edition(number), &patient()).unwrap();
            for (&name, client) in live.lock().unwrap().iter() {
                assert_eq!(client.read(), Ok((number, name.into())));
            }
        }
    });
}

#[test]
fn an_update_finds_its_class_among_those_of_a_plugin_and_frees_the_old_one() {
    let (registry, old) = (Registry::new(), plugin("meters"));
    let whole = registry.class::<dyn Meter>(old.clone());
    assert_error!(whole, Error::AmbiguousClass { .. }, "Shared, PerCpu");
    let class = registry.class::<dyn Meter>(old.class("PerCpu").unwrap());
    let (class, events) = (class.unwrap(), registry.subscribe());
    drop(old);
    let meters = ["x", "y"].map(|name| class.create(name, &()).unwrap());
    meters[1].add(4).unwrap();

    class.update(plugin("meters"), &patient()).unwrap();
    assert_eq!(meters.map(|it| it.total().unwrap()), [0, 4]);
    let objects = registry.status().objects;
    let is_new = |it: &objsys::status::ObjectStatus| it.version == 2 && it.origin.class == "PerCpu";
    assert!(objects.iter().all(is_new), "{objects:?}");
    let next = || events.recv_timeout(PATIENCE).unwrap().kind;
    if objsys::Plugin::CAN_UNMAP {
        while !matches!(next(), EventKind::Unmapped { .. }) {}
    } else {
        objsys_tests::eventually("it retires", || objsys_tests::stays_mapped(&registry, "meters"));
    }
}
