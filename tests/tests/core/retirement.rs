//! Code stays while anything can run it, and goes once nothing can.

use std::time::Duration;

use counter::Counter;
use objsys::{CallError, Error, Holder, Registry, Retirement};
use objsys_tests::{
    PATIENCE, eventually, is_mapped, isolated, looks_retired, on_both_paths, plugin,
};

use crate::parked::Parked;
use crate::probe::Probe;

/// A wrong retirement has this long to happen. A right one is not hurried by it.
const A_WHILE: Duration = Duration::from_millis(50);

fn holders(retirement: &Retirement) -> Vec<Holder> {
    match retirement.wait(A_WHILE) {
        Err(Error::StillHeld { holders, .. }) => holders,
        other => panic!("expected it to be held: {other:?}"),
    }
}

#[test]
fn a_call_in_flight_keeps_its_code_and_finishes() {
    isolated(|| {
        on_both_paths(|registry| {
            let kinds = [
                (Parked::short as fn(&_) -> _, Holder::Calls),
                (Parked::pinned, Holder::Calls),
                (Parked::long, Holder::BlockingCalls(1)),
            ];
            for (park, holder) in kinds {
                let probe = registry.load::<dyn Probe>("probe", plugin("probe")).unwrap();
                let code = probe.short(&|| {}).unwrap();
                let parked = park(&probe);

                let retirement = registry.unload("probe").unwrap();
                assert!(matches!(probe.version(), Err(CallError::Unloaded { .. })));
                eventually("only the call holds it", || holders(&retirement) == [holder.clone()]);
                assert!(is_mapped(code));

                assert_eq!(parked.finish(), code);
                retirement.wait(PATIENCE).unwrap();
                assert!(looks_retired(code));
            }
        });
    });
}

#[test]
fn a_sleeper_keeps_its_own_version_and_delays_nothing_else() {
    isolated(|| {
        on_both_paths(|registry| {
            let probe = registry.load::<dyn Probe>("probe", plugin("probe")).unwrap();
            let first = probe.short(&|| {}).unwrap();
            let sleeper = Parked::long(&probe);

            // A later version of the same object comes and goes.
            registry.swap("probe", plugin("probe")).unwrap();
            let second = probe.short(&|| {}).unwrap();
            let retirement = registry.unload("probe").unwrap();
            eventually("the second version is unmapped", || looks_retired(second));

            // So does another object, with a swap that needs a grace period.
            registry.load::<dyn Counter>("hits", plugin("tally-v1")).unwrap();
            registry.swap("hits", plugin("tally-v2")).unwrap();
            registry.unload("hits").unwrap().wait(PATIENCE).unwrap();

            assert_eq!(holders(&retirement), [Holder::BlockingCalls(1)]);
            assert_eq!(sleeper.finish(), first);
            retirement.wait(PATIENCE).unwrap();
            assert!(looks_retired(first));
        });
    });
}

#[test]
fn code_stays_while_another_object_or_a_plugin_value_uses_it() {
    isolated(|| {
        let (registry, library) = (Registry::new(), plugin("probe"));
        let [one, two] =
            ["one", "two"].map(|name| registry.load::<dyn Probe>(name, &library).unwrap());
        let code = one.short(&|| {}).unwrap();

        registry.unload("one").unwrap().wait(PATIENCE).unwrap();
        assert_eq!(two.short(&|| {}), Ok(code));
        let retirement = registry.unload("two").unwrap();
        retirement.wait(PATIENCE).unwrap();
        assert!(is_mapped(code));

        // The wait covers a library that loses its last user only later.
        drop(library);
        retirement.wait(PATIENCE).unwrap();
        assert!(looks_retired(code));
    });
}

#[test]
fn dropping_the_registry_unloads_its_objects() {
    isolated(|| {
        let registry = Registry::new();
        let probe = registry.load::<dyn Probe>("probe", plugin("probe")).unwrap();
        let parked = Parked::short(&probe);
        drop(registry);
        assert!(matches!(probe.version(), Err(CallError::Unloaded { .. })));
        drop(probe);
        let code = parked.finish();
        eventually("the code is unmapped", || looks_retired(code));
    });
}

#[test]
fn a_stalled_registry_delays_no_other() {
    let (stalled, other) = (Registry::new(), Registry::new());
    let parked = Parked::short(&stalled.load::<dyn Probe>("probe", plugin("probe")).unwrap());
    let retirement = stalled.unload("probe").unwrap();
    other.load::<dyn Probe>("probe", plugin("probe")).unwrap();
    other.unload("probe").unwrap().wait(PATIENCE).unwrap();
    assert_eq!(holders(&retirement), [Holder::Calls]);
    parked.finish();
}
