//! What a registry does when the process around it is unusual.

use std::time::Duration;

use counter::Counter;
use objsys::generations::Path;
use objsys::{Error, Holder, Phase, Registry, SwapOptions};
use objsys_tests::{PATIENCE, isolated_with, plugin};

use crate::probe::Probe;

const SOON: Duration = Duration::from_millis(30);

#[test]
fn a_swap_from_inside_a_call_completes_later_or_says_why_not() {
    let registry = Registry::new();
    let probe = registry.load::<dyn Probe>("probe", plugin("probe")).unwrap();
    let counter = registry.load::<dyn Counter>("hits", plugin("tally-v1")).unwrap();
    counter.add(3).unwrap();
    let pending = std::cell::Cell::new(None);

    let inside = || {
        registry.swap("probe", plugin("probe")).unwrap();
        let error = registry
            .swap_with("hits", plugin("tally-v2"), &SwapOptions::new().deadline(SOON))
            .unwrap_err();
        assert!(matches!(error, Error::TimedOut { phase: Phase::Forward, .. }), "{error}");
        assert!(error.to_string().contains("from inside a call"), "{error}");
        pending.set(Some(registry.start_swap(
            "hits",
            plugin("tally-v2"),
            &SwapOptions::new().deadline(PATIENCE),
        )));
    };
    probe.short(&inside).unwrap();
    pending.take().unwrap().wait().unwrap();
    assert_eq!(counter.describe("").unwrap(), "v2 at 3");
}

#[test]
fn a_wait_from_inside_a_call_says_why_it_cannot_end() {
    let registry = Registry::new();
    let probe = registry.load::<dyn Probe>("probe", plugin("probe")).unwrap();
    let inside = || {
        let error = registry.unload("probe").unwrap().wait(SOON).unwrap_err();
        assert!(matches!(&error, Error::StillHeld { holders, .. } if holders == &[Holder::Calls]));
        assert!(error.to_string().contains("inside"), "{error}");
    };
    probe.short(&inside).unwrap();
}

#[test]
fn without_rseq_the_results_are_the_same() {
    let without_rseq = |command: &mut std::process::Command| {
        command.env("GLIBC_TUNABLES", "glibc.pthread.rseq=0");
    };
    isolated_with(without_rseq, || {
        let registry = Registry::new();
        assert_eq!(registry.path(), Path::Portable);
        count_swap_and_unload(&registry);
    });
}

fn count_swap_and_unload(registry: &Registry) {
    let counter = registry.load::<dyn Counter>("new", plugin("tally-v1")).unwrap();
    counter.add(1).unwrap();
    registry.swap("new", plugin("tally-v2")).unwrap();
    assert_eq!(counter.add(1), Ok(2));
    registry.unload("new").unwrap().wait(PATIENCE).unwrap();
}

/// Forks with a call in flight, a retirement deferred behind it, and a swap holding calls back.
#[test]
#[cfg(unix)]
fn a_forked_child_can_call_and_is_told_what_it_cannot_do() {
    use objsys_tests::{eventually, isolated};

    use crate::parked::Parked;

    isolated(|| {
        let registry = Registry::new();
        let counter = registry.load::<dyn Counter>("hits", plugin("tally-v1")).unwrap();
        let probe = registry.load::<dyn Probe>("probe", plugin("probe")).unwrap();
        let (v2, forever) =
            (plugin("tally-v2"), SwapOptions::new().deadline(PATIENCE).max_pause(PATIENCE));
        let (resume, resumed) = std::sync::mpsc::channel::<()>();
        let resumed = std::sync::Mutex::new(resumed);
        let stuck = forever.check::<dyn Counter>(move |_| Ok(resumed.lock().unwrap().recv()?));
        let swap = registry.start_swap("hits", &v2, &stuck);
        eventually("calls are held back", || registry.status().swaps[0].phase == Phase::Transfer);
        let parked = Parked::short(&probe);
        let retirement = registry.unload("probe").unwrap();

        in_a_child(|| {
            assert_eq!((counter.add(1), counter.wait_for(1)), (Ok(1), Ok(1)));
            assert!(matches!(retirement.wait(PATIENCE), Err(Error::Forked)));
            assert!(matches!(registry.swap("hits", &v2), Err(Error::Forked)));
            assert!(matches!(registry.unload("hits"), Err(Error::Forked)));
            count_swap_and_unload(&Registry::new());
        });

        resume.send(()).unwrap();
        swap.wait().unwrap();
        parked.finish();
        retirement.wait(PATIENCE).unwrap();
        assert_eq!(counter.describe("").unwrap(), "v2 at 0");
    });
}

#[cfg(unix)]
fn in_a_child(test: impl FnOnce()) {
    let mut status = 0;
    // SAFETY: the child runs `test` on its one thread, and ends without returning.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::alarm(PATIENCE.as_secs() as u32);
            let failed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(test)).is_err();
            libc::_exit(failed.into());
        }
        assert_eq!(libc::waitpid(child, &mut status, 0), child);
    }
    assert_eq!(status, 0, "the child failed or hung");
}
