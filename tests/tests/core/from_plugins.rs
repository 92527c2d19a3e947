//! Short calls that a plugin makes, which on the tuned path run none of the host's code.

use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use counter::Counter;
use objsys::interpose::Metrics;
use objsys::{CallError, Error, Holder, HostClass};
use objsys_tests::{PATIENCE, on_both_paths, plugin};

/// Each `add` returns what the closure does.
struct Scripted<F>(F);

impl<F: Fn() -> u64 + Send + Sync> Counter for Scripted<F> {
    fn add(&self, _: u64) -> u64 {
        self.0()
    }

    fn describe(&self, prefix: &str) -> String {
        prefix.into()
    }

    fn wait_for(&self, total: u64) -> u64 {
        total
    }
}

#[test]
fn they_follow_swaps_interposers_and_unloads() {
    on_both_paths(|registry| {
        registry.register::<dyn Counter>("b", Scripted(|| 1)).unwrap();
        let relay = registry.load::<dyn Counter>("a", plugin("relay")).unwrap();
        assert_eq!(relay.add(0), Ok(1));
        registry.swap("b", HostClass::new::<dyn Counter>(|| Scripted(|| 2))).unwrap();
        assert_eq!(relay.add(0), Ok(2));

        let metrics = Arc::new(Metrics::new());
        registry.attach("b", &metrics).unwrap();
        assert_eq!(relay.add(0), Ok(2));
        registry.detach("b", &metrics).unwrap();
        assert_eq!((relay.add(0), metrics.snapshot()["add"].calls()), (Ok(2), 1));

        registry.unload("b").unwrap().wait(PATIENCE).unwrap();
        let Err(CallError::Panicked { message, .. }) = relay.add(0) else { panic!() };
        assert!(message.contains("Unloaded"), "{message}");
    });
}

#[test]
fn a_version_is_not_destroyed_under_one() {
    on_both_paths(|registry| {
        let meeting = Arc::new(Barrier::new(2));
        let inside = meeting.clone();
        let park = move || (inside.wait(), inside.wait(), 1).2;
        registry.register::<dyn Counter>("b", Scripted(park)).unwrap();
        let relay = registry.load::<dyn Counter>("a", plugin("relay")).unwrap();
        let caller = thread::spawn(move || relay.wait_for(1));
        meeting.wait();

        let retirement = registry.unload("b").unwrap();
        let early = retirement.wait(Duration::from_millis(200));
        meeting.wait();
        assert!(
            matches!(&early, Err(Error::StillHeld { holders, .. }) if holders == &[Holder::Calls])
        );
        assert_eq!(caller.join().unwrap(), Ok(1));
        retirement.wait(PATIENCE).unwrap();
    });
}
