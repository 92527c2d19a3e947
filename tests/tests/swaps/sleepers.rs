//! Swaps while blocking and async calls are inside.

use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use counter::Counter;
use objsys::{CallError, Error, Notice, Phase, Registry};
use objsys_tests::{PATIENCE, eventually, plugin};

use crate::account::*;
use crate::support::*;

#[test]
fn default_options_succeed_under_overlapping_blocking_calls() {
    for millis in [2, 200] {
        let (registry, a) = registry_with(edition(1));
        let call = |caller: usize| {
            let length = Duration::from_millis(millis) * (4 + caller as u32) / 4;
            a.run_blocking(&|| thread::sleep(length)).unwrap();
        };
        let made = under_load(4, call, || {
            registry.swap("a", edition(2)).unwrap();
        });
        assert_eq!(a.read(), Ok((2, made)));
    }
}

#[test]
fn short_calls_flow_while_blocking_ones_drain() {
    // The notice is the one step of the drain at which a test can hold the swap.
    let draining = Latch::default();
    let step = Step::Notice(Notice::SwapWaiting);
    let (registry, a) = registry_with(stopping(1, step, &draining));
    let swap = registry.start_swap("a", edition(2), &patient());
    draining.wait_until_reached();
    assert_eq!(a.add(1), Ok(1));
    assert_eq!(registry.status().swaps[0].held, 0);
    // Nor does a stuck notice keep blocking calls out for ever.
    a.run_blocking(&|| ()).unwrap();
    draining.open();
    swap.wait().unwrap();
    assert_eq!(a.read(), Ok((2, 2)));
}

#[test]
fn consumers_come_out_and_go_on_in_the_new_version() {
    let (registry, a) = registry_with(edition(1));
    let consumers = [spawn(&a, |a| a.pop()), spawn(&a, |a| block_on(a.pop_async()))];
    wait_for_holds(&registry, 2);
    registry.swap("a", edition(2)).unwrap();
    wait_for_holds(&registry, 2);

    a.push(7).unwrap();
    a.push(7).unwrap();
    assert_eq!(consumers.map(|it| it.join().unwrap()), [Ok((2, 7)), Ok((2, 7))]);
}

#[test]
fn a_queue_delivers_each_item_once_and_in_order_across_many_swaps() {
    const ITEMS: u64 = 300;
    let (registry, a) = registry_with(edition(0));
    let consumer = spawn(&a, |a| {
        let pop = |turn| match turn % 2 {
            0 => a.pop(),
            _ => block_on(a.pop_async()),
        };
        Vec::from_iter((0..ITEMS).map(|turn| pop(turn).unwrap().1))
    });
    for item in 0..ITEMS {
        a.push(item).unwrap();
        if item % 10 == 0 {
            registry.swap("a", edition(item as u32)).unwrap();
        }
    }
    assert_eq!(consumer.join().unwrap(), Vec::from_iter(0..ITEMS));
}

#[test]
fn a_consumer_goes_back_to_the_old_version_if_the_swap_fails() {
    let (old, steps) = recording(1);
    let (registry, a) = registry_with(old);
    let consumer = spawn(&a, |a| a.pop());
    wait_for_holds(&registry, 1);
    let failed = registry.swap("a", failing(2, Step::Restore));
    assert_error!(failed, Error::Restore { .. });
    assert!(steps().ends_with(&[
        Step::Notice(Notice::SwapWaiting),
        Step::Save,
        Step::Notice(Notice::SwapWithdrawn)
    ]));

    a.push(7).unwrap();
    assert_eq!(consumer.join().unwrap(), Ok((1, 7)));
}

#[test]
fn a_consumer_follows_a_swap_without_state_and_learns_of_an_unload() {
    let (registry, a) = registry_with(stateless(1));
    let consumer = spawn(&a, |a| a.pop());
    wait_for_holds(&registry, 1);
    registry.swap("a", stateless(2)).unwrap();
    wait_for_holds(&registry, 1);

    registry.unload("a").unwrap().wait(PATIENCE).unwrap();
    assert_error!(consumer.join().unwrap(), CallError::Unloaded { .. });
}

#[test]
fn a_plugins_sleeper_leaves_its_code_free_to_be_unmapped() {
    let registry = Registry::new();
    let events = registry.subscribe();
    let hits = registry.load::<dyn Counter>("hits", plugin("tally-v2"));
    let hits = hits.unwrap();
    let sleeper = thread::spawn({
        let hits = hits.clone();
        move || hits.wait_for(1)
    });
    wait_for_holds(&registry, 1);
    registry.swap("hits", plugin("tally-v1")).unwrap();

    eventually("the old code is gone", || {
        let mut texts = events.try_iter().map(|event| event.to_string());
        texts.any(|text| text.starts_with("unmapped") && text.contains("tally_v2"))
            || objsys_tests::stays_mapped(&registry, "tally_v2")
    });
    assert!(!sleeper.is_finished());
    hits.add(1).unwrap();
    assert_eq!(sleeper.join().unwrap(), Ok(1));
}

#[test]
fn a_sleeper_that_never_comes_out_ends_the_swap_while_the_old_version_serves() {
    const DEADLINE: Duration = Duration::from_secs(2);
    let (registry, a) = registry_with(edition(1));
    let sleeper = Parked::blocking(&a);
    let served = Mutex::new([0; 3]);
    let call = |kind: usize| {
        match kind {
            0 => a.run(&|| ()).unwrap(),
            1 => a.run_blocking(&|| ()).unwrap(),
            _ => assert_eq!(block_on(a.tick()), Ok(1)),
        }
        served.lock().unwrap()[kind] += 1;
        thread::sleep(Duration::from_millis(1));
    };

    let made = under_load(3, call, || {
        let began = Instant::now();
        let swap = registry.start_swap("a", edition(2), &patient().deadline(DEADLINE));
        wait_for_phase(&registry, Phase::Drain);
        let before = *served.lock().unwrap();
        // One call of each kind may have been under way already.
        eventually("every kind of call is served", || {
            let now = *served.lock().unwrap();
            (0..3).all(|kind| now[kind] > before[kind] + 1)
        });
        assert!(!swap.is_finished());
        assert_error!(swap.wait(), Error::TimedOut { phase: Phase::Drain, .. }, "never came out");
        assert!(began.elapsed() >= DEADLINE);
    });
    sleeper.finish();
    assert_eq!(a.read(), Ok((1, made + 1)));
}

#[test]
fn a_restart_in_a_callback_does_not_repeat_the_method_that_called_it() {
    let (_registry, a) = registry_with(edition(1));
    let result = a.run_blocking(&|| {
        if a.add(1) == Ok(1) {
            objsys::restart_call();
        }
    });
    assert!(matches!(result, Err(CallError::Failed { .. })), "{result:?}");
    assert_eq!(a.read(), Ok((1, 1)));
}
