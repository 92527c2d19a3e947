//! The last release's Rust plugins in today's host. `.ci/checks/released-plugins.sh` runs these.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use counter::{Counter, Meter};
use objsys::{Plugin, Registry, SwapOptions};
use objsys_tests::{PATIENCE, on_both_paths, open, plugin};

use crate::tally::await_sleeper;

fn released(package: &str) -> Plugin {
    open(plugin_builder::released(package))
}

#[test]
#[ignore = "needs git's history"]
fn state_goes_from_old_builds_to_new_ones_and_back_under_load() {
    let builds =
        [released("tally-v1"), plugin("tally-v2"), released("tally-v2"), plugin("tally-v1")];
    on_both_paths(|registry| {
        let hits = registry.load::<dyn Counter>("hits", &builds[0]).unwrap();
        let done = AtomicBool::new(false);
        let calls = thread::scope(|scope| {
            let caller = scope.spawn(|| {
                let calls = (1..).take_while(|_| !done.load(Relaxed));
                calls.inspect(|&call| assert_eq!(hits.add(1), Ok(call))).count() as u64
            });
            let options = SwapOptions::new().max_pause(PATIENCE).deadline(PATIENCE);
            let mut order = builds.iter().chain(builds.iter().rev());
            let swapped =
                order.try_for_each(|to| registry.swap_with("hits", to, &options).map(drop));
            done.store(true, Relaxed);
            swapped.unwrap();
            caller.join().unwrap()
        });
        assert_eq!(hits.describe("> "), Ok(format!("> v1 at {calls}")));
    });
}

#[test]
#[ignore = "needs git's history"]
fn an_old_builds_sleeper_goes_on_in_a_new_build() {
    let (registry, new) = (Registry::new(), plugin("tally-v2"));
    let hits = registry.load::<dyn Counter>("hits", released("tally-v2")).unwrap();
    hits.add(3).unwrap();
    thread::scope(|scope| {
        let sleeper = scope.spawn(|| hits.wait_for(5));
        await_sleeper(&registry, "hits");
        let swapped = registry.swap("hits", new);
        hits.add(2).unwrap();
        assert_eq!(sleeper.join().unwrap(), Ok(5));
        swapped.unwrap();
    });
}

#[test]
#[ignore = "needs git's history"]
fn clustered_state_goes_between_old_and_new_classes() {
    let (registry, old, new) = (Registry::new(), released("meters"), plugin("meters"));
    let hits = registry.load::<dyn Meter>("hits", old.class("PerCpu").unwrap()).unwrap();
    for (build, class) in [(&new, "PerCpu"), (&old, "Shared"), (&new, "Shared"), (&old, "PerCpu")] {
        hits.add(10).unwrap();
        registry.swap("hits", build.class(class).unwrap()).unwrap();
    }
    assert_eq!(hits.total(), Ok(40));
    drop((old, new));
    registry.unload("hits").unwrap().wait(PATIENCE).unwrap();
}
