//! What a caller can ask of a swap, and what it is told.

use std::pin::pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use counter::Counter;
use objsys::{Error, Phase, SwapOptions};
use objsys_tests::{PATIENCE, eventually};

use crate::account::*;
use crate::support::*;

#[test]
fn held_calls_of_every_kind_go_on_in_the_new_version() {
    let saving = Latch::default();
    let (registry, a) = registry_with(stopping(1, Step::Save, &saving));
    a.add(10).unwrap();
    let swap = registry.start_swap("a", edition(2), &patient());
    saving.wait_until_reached();

    let calls = [
        spawn(&a, |a| a.run(&|| ()).unwrap()),
        spawn(&a, |a| a.run_blocking(&|| ()).unwrap()),
        spawn(&a, |a| assert_eq!(block_on(a.tick()), Ok(2))),
    ];
    wait_for_swap(&registry, |swap| swap.held == 3);
    saving.open();
    assert_eq!(swap.wait().unwrap().attempts, 1);
    calls.into_iter().for_each(|call| call.join().unwrap());
    assert_eq!(a.read(), Ok((2, 13)));
}

#[test]
fn a_held_future_keeps_one_place_and_gives_it_up_when_dropped() {
    let saving = Latch::default();
    let (registry, a) = registry_with(stopping(1, Step::Save, &saving));
    let swap = registry.start_swap("a", edition(2), &patient());
    saving.wait_until_reached();

    let mut call = Box::pin(a.tick());
    for _ in 0..3 {
        assert!(poll_once(call.as_mut()).is_pending());
        assert_eq!(registry.status().swaps[0].held, 1);
    }
    drop(call);
    assert_eq!(registry.status().swaps[0].held, 0);
    saving.open();
    swap.wait().unwrap();
    assert_eq!(a.read(), Ok((2, 0)));
}

#[test]
fn past_the_longest_pause_a_caller_gets_by_a_stuck_save_and_loses_nothing() {
    const PAUSE: Duration = Duration::from_millis(200);
    let saving = Latch::default();
    let (registry, a) = registry_with(stopping(1, Step::Save, &saving));
    let (new, steps) = recording(2);
    let swap = registry.start_swap("a", new, &patient().max_pause(PAUSE));
    saving.wait_until_reached();

    assert_eq!(a.add(1), Ok(1));
    assert_eq!(a.read(), Ok((1, 1)));
    saving.open();
    let report = swap.wait().unwrap();
    assert_eq!(a.read(), Ok((2, 1)));
    assert_eq!(report.attempts, 2);
    assert!(report.paused >= PAUSE);
    // The instance with the stale state is not restored a second time, but replaced.
    let mut steps = steps();
    steps.retain(|step| matches!(step, Step::Construct | Step::Restore));
    assert_eq!(steps, [Step::Construct, Step::Restore].repeat(2));
}

#[test]
fn no_caller_is_held_past_the_deadline() {
    let saving = Latch::default();
    let (registry, a) = registry_with(stopping(1, Step::Save, &saving));
    let options = SwapOptions::new().deadline(Duration::from_secs(2)).max_pause(Duration::MAX);
    let swap = registry.start_swap("a", edition(2), &options);
    saving.wait_until_reached();

    assert_eq!(a.add(1), Ok(1));
    saving.open();
    assert_error!(swap.wait(), Error::TimedOut { phase: Phase::Transfer, .. }, "max_pause");
    assert_eq!(a.read(), Ok((1, 1)));
}

#[test]
fn a_short_call_that_never_ends_ends_the_swap_at_its_deadline() {
    let (registry, a) = registry_with(edition(1));
    let call = Parked::short(&a);
    assert_error!(
        registry.swap_with("a", edition(2), &hasty()),
        Error::TimedOut { phase: Phase::Forward, .. },
        "`a`",
        "a short call"
    );
    call.finish();
    assert_eq!(a.read(), Ok((1, 1)));
}

#[test]
fn extreme_limits_are_accepted() {
    let (registry, a) = registry_with(edition(1));
    let endless = SwapOptions::new().deadline(Duration::MAX);
    registry.swap_with("a", edition(2), &endless.clone().max_pause(Duration::MAX)).unwrap();
    assert_eq!(a.read(), Ok((2, 0)));

    // A brief pause is always allowed, but on an emulator even this small swap needs a longer one.
    let serving = match registry.swap_with("a", edition(3), &endless.max_pause(Duration::ZERO)) {
        Ok(_) => 3,
        Err(Error::TimedOut { needed_pause: Some(_), .. }) => 2,
        Err(error) => panic!("{error}"),
    };
    assert_eq!(a.read(), Ok((serving, 0)));
}

#[test]
fn state_is_dropped_only_on_request_and_then_no_call_is_waited_for() {
    let (registry, a) = registry_with(edition(1));
    a.add(5).unwrap();
    let refused = registry.swap("a", stateless(2));
    assert_error!(refused, Error::StateWouldBeLost { .. }, "discard_state");
    assert_eq!(a.read(), Ok((1, 5)));

    let calls = [Parked::short(&a), Parked::blocking(&a)];
    let discard = SwapOptions::new().discard_state(true);
    let report = registry.swap_with("a", edition(2), &discard).unwrap();
    assert_eq!((report.states_carried, report.attempts), (0, 0));
    assert_eq!(report.paused, Duration::ZERO);
    calls.into_iter().for_each(Parked::finish);
    assert_eq!(a.read(), Ok((2, 0)));
}

#[test]
fn a_check_sees_the_restored_state_before_any_caller_and_may_refuse_it() {
    let (registry, a) = registry_with(edition(1));
    let options = SwapOptions::new().check::<dyn Account>(|new| match new.read()? {
        (2, 7) => Ok(()),
        other => Err(format!("found {other:?}").into()),
    });
    let refused = registry.swap_with("a", edition(2), &options);
    assert_error!(refused, Error::Rejected { .. }, "found (2, 0)");
    assert_eq!(a.add(7), Ok(7));
    registry.swap_with("a", edition(2), &options).unwrap();
    assert_eq!(a.read(), Ok((2, 7)));
}

#[test]
fn a_check_also_guards_a_swap_without_state() {
    let (registry, a) = registry_with(stateless(1));
    let never = SwapOptions::new().check::<dyn Account>(|_| Err("never".into()));
    let refused = registry.swap_with("a", stateless(2), &never);
    assert_error!(refused, Error::Rejected { .. }, "never");
    assert_eq!(a.read(), Ok((1, 0)));
}

#[test]
fn a_check_of_another_interface_is_not_silently_skipped() {
    let (registry, _a) = registry_with(edition(1));
    let options = SwapOptions::new().check::<dyn Counter>(|_| Ok(()));
    let refused = registry.swap_with("a", edition(2), &options);
    assert_error!(refused, Error::Rejected { .. }, "`Counter`");
}

#[test]
fn a_started_swap_can_be_awaited() {
    let (registry, a) = registry_with(edition(1));
    let call = Parked::blocking(&a);
    let mut swap = registry.start_swap("a", edition(2), &patient());
    assert!(poll_once(pin!(&mut swap)).is_pending() && !swap.is_finished());

    let finisher = thread::spawn(|| call.finish());
    assert_eq!(block_on(&mut swap).unwrap().objects, 1);
    finisher.join().unwrap();
    assert_eq!(a.read(), Ok((2, 1)));
    assert_error!(swap.wait(), Error::System { .. }, "already been taken");

    let missing = registry.start_swap("b", edition(2), &patient());
    assert_error!(block_on(missing), Error::NotFound { .. }, "`b`");
}

#[test]
fn a_started_swap_goes_on_when_it_is_dropped() {
    let (registry, a) = registry_with(edition(1));
    drop(registry.start_swap("a", edition(2), &patient()));
    eventually("it is done", || a.read() == Ok((2, 0)));
}

#[test]
fn a_swap_started_inside_a_call_completes_after_it() {
    let (registry, a) = registry_with(edition(1));
    let swap = Mutex::new(None);
    let start = |number, phase| {
        *swap.lock().unwrap() = Some(registry.start_swap("a", edition(number), &patient()));
        wait_for_phase(&registry, phase);
    };
    let finish = || swap.lock().unwrap().take().unwrap().wait().unwrap();

    a.run(&|| start(2, Phase::Forward)).unwrap();
    finish();
    a.run_blocking(&|| start(3, Phase::Drain)).unwrap();
    finish();
    assert_eq!(a.read(), Ok((3, 2)));
}

#[test]
fn a_swap_that_waits_inside_a_call_fails_and_names_the_remedy() {
    let (registry, a) = registry_with(edition(1));
    let swap = || registry.swap_with("a", edition(2), &hasty());
    a.run_blocking(&|| assert_error!(swap(), Error::InsideCall { .. }, "start_swap")).unwrap();
    a.run(&|| assert_error!(swap(), Error::TimedOut { .. }, "start_swap")).unwrap();
    assert_eq!(a.read(), Ok((1, 2)));
}

#[test]
fn a_save_that_calls_its_own_object_cannot_hang_the_swap() {
    let own = Arc::new(OnceLock::<Client>::new());
    let inside = own.clone();
    let (registry, a) = registry_with(hooked(1, move |step| {
        if step == Step::Save {
            inside.get().unwrap().read().unwrap();
        }
        Ok(())
    }));
    own.set(a.clone()).unwrap();
    let swap = registry.swap_with("a", edition(2), &hasty().max_pause(Duration::MAX));
    assert_error!(swap, Error::TimedOut { .. });
    assert_eq!(a.read(), Ok((1, 0)));
}

#[test]
fn the_report_puts_each_wait_in_its_phase() {
    const WAIT: Duration = Duration::from_millis(10);
    let slow = |step| {
        if step != Step::Drop {
            thread::sleep(WAIT);
        }
        Ok(())
    };
    let (registry, _a) = registry_with(hooked(1, slow));
    let began = Instant::now();
    let options = SwapOptions::new().max_pause(PATIENCE);
    let report = registry.swap_with("a", hooked(2, slow), &options).unwrap();
    let took = began.elapsed();

    assert_eq!((report.objects, report.states_carried, report.attempts), (1, 1, 1));
    assert!(report.time_in(Phase::Prepare) >= WAIT);
    assert!(report.time_in(Phase::Drain) >= WAIT);
    assert!(report.time_in(Phase::Transfer) >= 2 * WAIT);
    assert_eq!(report.time_in(Phase::Retry), Duration::ZERO);
    assert!(report.paused >= report.time_in(Phase::Transfer));
    assert!(report.paused + 2 * WAIT <= report.total() && report.total() <= took);
}
