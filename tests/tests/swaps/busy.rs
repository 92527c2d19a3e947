//! What a swap costs the callers of an object that it cannot get quiet at once.

use std::collections::HashSet;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use objsys::status::{Delays, EventKind};
use objsys::{Error, Notice, Phase, Registry, SwapOptions};
use objsys_tests::{PATIENCE, eventually};

use crate::account::*;
use crate::support::*;

fn call_of_kind(a: &Client, kind: usize) {
    match kind {
        0 => a.run(&|| ()).unwrap(),
        1 => a.run_blocking(&|| ()).unwrap(),
        _ => _ = block_on(a.tick()).unwrap(),
    }
}

#[test]
fn a_swap_that_waits_for_an_older_call_delays_nobody_in_an_object_a_group_or_a_class() {
    let registry = Registry::new();
    let class = registry.class::<dyn Account>(edition(1)).unwrap();
    let [a, b] = ["a", "b"].map(|name| class.create(name, &()).unwrap());
    let sleeper = Parked::blocking(&a);
    let call = |caller: usize| call_of_kind([&a, &b][caller % 2], caller / 2);
    under_load(6, call, || {
        for result in [
            registry.swap_with("a", edition(2), &hasty()),
            registry.swap_group([("a", edition(2)), ("b", edition(2))], &hasty()),
            class.update(edition(2), &hasty()),
        ] {
            let error = result.unwrap_err();
            assert!(matches!(error, Error::TimedOut { .. }), "{error}");
            assert_eq!(error.delays(), Some(Delays::default()));
        }
    });
    sleeper.finish();
}

#[test]
fn a_sleeper_that_came_out_is_served_again_while_the_swap_waits_for_another() {
    let (old, steps) = recording(1);
    let (registry, a) = registry_with(old);
    let (stubborn, consumer) = (Parked::blocking(&a), spawn(&a, |a| a.pop()));
    wait_for_holds(&registry, 2);
    let swap = registry.start_swap("a", edition(2), &patient());
    eventually("the notice is withdrawn", || {
        steps().contains(&Step::Notice(Notice::SwapWithdrawn))
    });
    a.push(7).unwrap();
    assert_eq!(consumer.join().unwrap(), Ok((1, 7)));
    stubborn.finish();
    swap.wait().unwrap();
}

#[test]
fn delays_of_every_kind_are_reported_whether_the_swap_succeeds_or_fails() {
    const WAIT: Duration = Duration::from_millis(20);
    for succeeds in [true, false] {
        let saving = Latch::default();
        let (registry, a) = registry_with(stopping(1, Step::Save, &saving));
        let events = registry.subscribe();
        let new = if succeeds { edition(2) } else { failing(2, Step::Restore) };
        let swap = registry.start_swap("a", new, &patient());
        saving.wait_until_reached();
        let calls = [0, 1, 2].map(|kind| spawn(&a, move |a| call_of_kind(&a, kind)));
        wait_for_swap(&registry, |swap| swap.held == 3);
        thread::sleep(WAIT);
        saving.open();

        let delays = swap.wait().map_or_else(|error| error.delays().unwrap(), |it| it.delays);
        assert!(delays.calls == 3 && delays.longest >= WAIT, "{delays:?}");
        let told = events.try_iter().find_map(|event| match event.kind {
            EventKind::SwapFailed { delays, .. } => Some(delays),
            _ => None,
        });
        assert_eq!(told, (!succeeds).then_some(delays));
        calls.into_iter().for_each(|call| call.join().unwrap());
    }
}

#[test]
fn each_limit_lets_every_kind_of_call_past_a_stuck_save() {
    let limit = Duration::from_millis(20);
    for options in [patient().max_pause(limit), patient().max_delay(limit)] {
        for kind in 0..3 {
            let saving = Latch::default();
            let (registry, a) = registry_with(stopping(1, Step::Save, &saving));
            let swap = registry.start_swap("a", edition(2), &options);
            saving.wait_until_reached();
            call_of_kind(&a, kind);
            saving.open();
            swap.wait().unwrap();
            assert_eq!(a.read(), Ok((2, 1)));
        }
    }
}

#[test]
fn max_delay_lets_a_restarted_call_past_a_stuck_notice() {
    let noticed = Latch::default();
    let (registry, a) = registry_with(stopping(1, Step::Notice(Notice::SwapWaiting), &noticed));
    let consumer = spawn(&a, |a| a.pop());
    wait_for_holds(&registry, 1);
    let options = patient().max_delay(Duration::from_millis(20));
    let swap = registry.start_swap("a", edition(2), &options);
    noticed.wait_until_reached();
    wait_for_holds(&registry, 0);
    a.push(7).unwrap();
    assert_eq!(consumer.join().unwrap(), Ok((1, 7)));
    noticed.open();
    swap.wait().unwrap();
}

#[test]
fn a_state_that_needs_a_longer_pause_is_given_up_soon_and_the_error_says_how_long() {
    const PAUSE: Duration = Duration::from_millis(10);
    let (saves, caller) = (Arc::new(AtomicU32::new(0)), Arc::new(Mutex::new(None::<Client>)));
    let (counted, waiting) = (saves.clone(), caller.clone());
    // Each save lasts until a caller has given up waiting for it.
    let (registry, a) = registry_with(hooked(1, move |step| {
        if step == Step::Save {
            counted.fetch_add(1, Relaxed);
            spawn(waiting.lock().unwrap().as_ref().unwrap(), |a| a.add(1)).join().unwrap().unwrap();
        }
        Ok(())
    }));
    *caller.lock().unwrap() = Some(a.clone());

    let error = registry.swap_with("a", edition(2), &patient().max_pause(PAUSE)).unwrap_err();
    let Error::TimedOut { phase: Phase::Transfer, needed_pause: Some(needed), .. } = error else {
        panic!("{error}");
    };
    assert!(needed >= PAUSE && error.to_string().contains(&format!("{needed:.1?}")), "{error}");
    assert_eq!((saves.load(Relaxed), a.read()), (2, Ok((1, 2))));
}

#[test]
fn a_class_whose_pause_has_run_out_saves_no_more_objects() {
    let (registry, saving, saves) =
        (Registry::new(), Latch::default(), Arc::new(AtomicU32::new(0)));
    let (inside, counted) = (saving.clone(), saves.clone());
    let old = hooked(1, move |step| {
        if step == Step::Save {
            counted.fetch_add(1, Relaxed);
            inside.stop();
        }
        Ok(())
    });
    let class = registry.class::<dyn Account>(old).unwrap();
    let objects = Vec::from_iter((0..1000).map(|it| class.create(&it.to_string(), &()).unwrap()));
    let options = patient().max_pause(Duration::from_millis(100));
    thread::scope(|scope| {
        let update = scope.spawn(|| class.update(edition(2), &options));
        saving.wait_until_reached();
        objects[999].add(1).unwrap();
        saving.open();
        // At that rate, all of them would take longer than the deadline.
        assert_error!(
            update.join().unwrap(),
            Error::TimedOut { needed_pause: Some(_), .. },
            "lazy"
        );
    });
    assert_eq!((saves.load(Relaxed), objects[999].read()), (1, Ok((1, 1))));
}

#[test]
fn two_thousand_started_swaps_share_a_few_threads() {
    const SWAPS: usize = 2000;
    // Of as many objects, and of one.
    for objects in [SWAPS, 1] {
        let (registry, threads) = (Registry::new(), Arc::new(Mutex::new(HashSet::new())));
        let seen = threads.clone();
        let new = hooked(2, move |step| {
            if step == Step::Restore {
                seen.lock().unwrap().insert(thread::current().id());
            }
            Ok(())
        });
        let load =
            |name: usize| registry.load::<dyn Account>(&name.to_string(), edition(1)).unwrap();
        let clients = Vec::from_iter((0..objects).map(load));
        // This keeps every swap waiting until all have been started.
        let call = Parked::short(&clients[0]);
        let options = SwapOptions::new().deadline(PATIENCE);
        let start =
            |swap: usize| registry.start_swap(&(swap % objects).to_string(), &new, &options);
        let swaps = Vec::from_iter((0..SWAPS).map(start));
        call.finish();
        swaps.into_iter().for_each(|swap| _ = swap.wait().unwrap());
        assert!(clients.iter().all(|it| it.read().unwrap().0 == 2));
        // A thread is added whenever all the others have been off their CPUs for a while.
        assert!(threads.lock().unwrap().len() < SWAPS / 20);
    }
}

#[test]
fn started_swaps_that_are_stuck_keep_no_other_from_running() {
    let (registry, constructing) = (Registry::new(), Latch::default());
    let start = |name: usize, new| {
        registry.load::<dyn Account>(&name.to_string(), edition(1)).unwrap();
        registry.start_swap(&name.to_string(), new, &patient())
    };
    let stuck =
        Vec::from_iter((0..8).map(|it| start(it, stopping(2, Step::Construct, &constructing))));
    start(8, edition(2)).wait().unwrap();
    constructing.open();
    stuck.into_iter().for_each(|swap| _ = swap.wait().unwrap());
}
