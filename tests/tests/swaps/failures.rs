//! A failure or a panic at each step of a swap, while the object is being called.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use counter::Counter;
use objsys::status::EventKind;
use objsys::{CallError, Error, Notice, Phase, Registry, Source, SwapOptions};
use objsys_tests::{eventually, plugin};

use crate::account::*;
use crate::support::*;

fn panicking(edition: u32, step: Step) -> Source {
    hooked(edition, move |now| {
        if now == step {
            // Without the panic hook, since no test captures what the reclaimer prints.
            std::panic::resume_unwind(Box::new("no such luck"));
        }
        Ok(())
    })
}

/// Swaps under load, and checks that the right version keeps serving, with every call counted.
fn swap(old: Source, new: Source, options: SwapOptions) -> Result<(), Error> {
    let (registry, a) = registry_with(old);
    let call = |kind| match kind {
        0 => a.run(&|| ()).unwrap(),
        1 => a.run_blocking(&|| ()).unwrap(),
        _ => _ = block_on(a.tick()).unwrap(),
    };
    let mut result = Ok(());
    let made = under_load(3, call, || {
        result = registry.swap_with("a", new, &options).map(drop);
    });
    assert_eq!(a.read(), Ok((if result.is_ok() { 2 } else { 1 }, made)));
    assert!(registry.status().swaps.is_empty());
    eventually("the other version is gone", || registry.status().retired.is_empty());
    result
}

#[test]
fn in_the_constructor() {
    for class in [failing, panicking] {
        let result = swap(edition(1), class(2, Step::Construct), patient());
        assert_error!(result, Error::Construct { .. }, "`a`", "no such luck");
    }
}

#[test]
fn in_save() {
    let result = swap(panicking(1, Step::Save), edition(2), patient());
    assert_error!(result, Error::Save { .. }, "panicked: no such luck");
}

#[test]
fn in_restore() {
    for class in [failing, panicking] {
        let result = swap(edition(1), class(2, Step::Restore), patient());
        assert_error!(result, Error::Restore { .. }, "`a`", "no such luck");
    }
}

#[test]
fn in_the_check() {
    let fails = patient().check::<dyn Account>(|_| Err("no such luck".into()));
    let panics = patient().check::<dyn Account>(|_| panic!("no such luck"));
    for options in [fails, panics] {
        let result = swap(edition(1), edition(2), options);
        assert_error!(result, Error::Rejected { .. }, "`a`", "no such luck");
    }
}

#[test]
fn a_panic_in_a_notice_or_in_the_old_destructor_does_not_fail_the_swap() {
    let notices = [Notice::SwapWaiting, Notice::Retiring].map(Step::Notice);
    for step in notices.into_iter().chain([Step::Drop]) {
        swap(panicking(1, step), edition(2), patient()).unwrap();
    }
}

#[test]
fn a_panic_during_the_rollback_does_not_stop_it() {
    let old = panicking(1, Step::Notice(Notice::SwapWithdrawn));
    let new = failing(2, Step::Restore);
    assert_error!(swap(old, new, patient()), Error::Restore { .. });
}

#[test]
fn a_constructor_that_fails_only_for_the_second_attempt() {
    let (registry, a) = registry_with(edition(1));
    let (restoring, constructed) = (Latch::default(), AtomicBool::new(false));
    let inside = restoring.clone();
    let new = hooked(2, move |step| {
        match step {
            Step::Construct if constructed.swap(true, Relaxed) => return Err("no such luck".into()),
            Step::Restore => inside.stop(),
            _ => {}
        }
        Ok(())
    });
    let options = patient().max_pause(Duration::from_millis(1));
    let swap = registry.start_swap("a", new, &options);
    restoring.wait_until_reached();
    assert_eq!(a.add(1), Ok(1));
    restoring.open();
    assert_error!(swap.wait(), Error::Construct { .. }, "no such luck");
    assert_eq!(a.read(), Ok((1, 1)));
}

#[test]
fn a_call_that_panics_while_the_swap_waits_for_it_counts_as_out() {
    let (registry, a) = registry_with(edition(1));
    let latch = Latch::default();
    let inside = latch.clone();
    let call = spawn(&a, move |a| {
        a.run_blocking(&|| {
            inside.stop();
            panic!("no such luck");
        })
    });
    latch.wait_until_reached();
    let swap = registry.start_swap("a", edition(2), &patient());
    wait_for_phase(&registry, Phase::Drain);
    latch.open();
    swap.wait().unwrap();
    assert_error!(call.join().unwrap(), CallError::Panicked { .. });
    assert_eq!(a.read(), Ok((2, 0)));
}

#[test]
fn a_rejected_plugin_is_unmapped() {
    let registry = Registry::new();
    let hits = registry.load::<dyn Counter>("hits", plugin("tally-v1"));
    let (hits, events) = (hits.unwrap(), registry.subscribe());
    let never = SwapOptions::new().check::<dyn Counter>(|new| Err(new.describe("")?.into()));
    let refused = registry.swap_with("hits", plugin("tally-v2"), &never);

    eventually("its code has retired", || {
        let is_it = |kind| matches!(kind, EventKind::Unmapped { path, .. } if path.ends_with(plugin_builder::library_name("tally_v2")));
        events.try_iter().any(|event| is_it(event.kind))
            || objsys_tests::stays_mapped(&registry, "tally_v2")
    });
    assert_error!(refused, Error::Rejected { .. }, "v2 at 0");
    assert_eq!(hits.describe("").unwrap(), "v1 at 0");
}

#[test]
fn a_result_whose_destructor_panics_is_an_error() {
    #[derive(objsys::Value)]
    struct Receipt(u8);

    impl Drop for Receipt {
        fn drop(&mut self) {
            panic!("a receipt was not handed in");
        }
    }

    #[objsys::interface]
    trait Till {
        fn pay(&self) -> Receipt;
    }

    impl Till for () {
        fn pay(&self) -> Receipt {
            Receipt(1)
        }
    }

    let registry = objsys::Registry::new();
    let named = registry.register::<dyn Till>("till", ()).unwrap();
    for till in [objsys::Handle::new(()), named] {
        assert_error!(till.pay(), objsys::CallError::Panicked { .. }, "handed in");
    }
}
