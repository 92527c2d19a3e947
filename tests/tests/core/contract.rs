//! The smallest useful program, and each thing that it may rely on.

use std::error::Error;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use counter::Counter;
use objsys::generations::Path;
use objsys::{CallError, Handle, HostClass, Plugin, Registry, SwapOptions};
use objsys_tests::{PATIENCE, eventually, on_both_paths, plugin};

use crate::parked::Parked;
use crate::probe::Probe;

#[test]
#[expect(clippy::undocumented_unsafe_blocks, reason = "as a user writes it")]
fn the_smallest_program() -> Result<(), Box<dyn Error>> {
    let [v1, v2] = ["tally-v1", "tally-v2"].map(plugin_builder::rust);

    let registry = Registry::new();
    let counter = registry.load::<dyn Counter>("hits", unsafe { Plugin::open(v1)? })?;
    assert_eq!(counter.add(1)?, 1);

    registry.swap("hits", unsafe { Plugin::open(v2)? })?;
    assert_eq!(counter.add(1)?, 2);
    assert_eq!(counter.describe("now ")?, "now v2 at 2");

    registry.unload("hits")?.wait(Duration::from_secs(5))?;
    assert!(matches!(counter.add(1), Err(CallError::Unloaded { .. })));
    Ok(())
}

#[derive(Default)]
struct InHost(AtomicU64);

impl Counter for InHost {
    fn add(&self, n: u64) -> u64 {
        self.0.fetch_add(n, Relaxed) + n
    }

    fn describe(&self, prefix: &str) -> String {
        format!("{prefix}host at {}", self.0.load(Relaxed))
    }

    fn wait_for(&self, _: u64) -> u64 {
        self.0.load(Relaxed)
    }
}

impl objsys::Transfer for InHost {
    type State = u64;

    fn save(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn restore(&mut self, state: u64) -> Result<(), objsys::TransferError> {
        *self.0.get_mut() = state;
        Ok(())
    }
}

#[test]
fn handles_and_errors_can_go_anywhere() {
    fn shareable<T: Clone + Send + Sync + 'static>(value: T) -> T {
        thread::spawn(move || value.clone()).join().unwrap()
    }
    fn boxed(error: impl Error + Send + Sync + 'static) -> String {
        Box::<dyn Error + Send + Sync>::from(error).to_string()
    }
    let registry = Registry::new();
    let probe = shareable(registry.load::<dyn Probe>("probe", shareable(plugin("probe"))).unwrap());
    let panicked = probe.panic("in the plugin").unwrap_err();
    let duplicate = registry.load::<dyn Probe>("probe", plugin("probe")).unwrap_err();
    registry.unload("probe").unwrap().wait(PATIENCE).unwrap();

    // The plugin is gone, and its errors are not.
    assert_eq!(boxed(panicked), "`panic` of object `probe` panicked: in the plugin");
    assert_eq!(boxed(duplicate), "the name `probe` is already in use");
    assert_eq!(boxed(objsys::TransferError::new("no")), "no");
}

#[test]
fn a_handle_hides_no_method() {
    let registry = Registry::new();
    let probe = registry.load::<dyn Probe>("own name", plugin("probe")).unwrap();
    assert_eq!((probe.name(), probe.version(), probe.pin()), (Ok("plain".into()), Ok(7), Ok(true)));
    assert_eq!(Handle::name(&probe), "own name");
}

#[test]
fn a_handle_belongs_to_its_object_and_not_to_the_name() {
    let registry = Registry::new();
    let first = registry.load::<dyn Counter>("hits", plugin("tally-v1")).unwrap();
    first.add(5).unwrap();
    assert_eq!(registry.get::<dyn Counter>("hits").unwrap().add(1), Ok(6));

    registry.unload("hits").unwrap();
    let second = registry.load::<dyn Counter>("hits", plugin("tally-v1")).unwrap();
    assert_eq!(second.add(1), Ok(1));
    assert!(
        matches!(first.add(1), Err(CallError::Unloaded { object, method: "add", .. }) if object == "hits")
    );
    assert!(matches!(first.wait_for(0), Err(CallError::Unloaded { .. })));
    assert!(matches!(Handle::pin(&first).add(1), Err(CallError::Unloaded { .. })));
}

#[test]
fn a_panic_is_an_error_and_the_object_stays_usable() {
    on_both_paths(|registry| {
        let probe = registry.load::<dyn Probe>("probe", plugin("probe")).unwrap();
        let error = probe.panic("out of cheese").unwrap_err();
        assert!(matches!(error, CallError::Panicked { message, .. } if message == "out of cheese"));
        assert_eq!(probe.version(), Ok(7));
        // The panicking call left its generation.
        registry.unload("probe").unwrap().wait(PATIENCE).unwrap();
    });
}

#[test]
fn state_goes_between_plugins_and_the_host() {
    on_both_paths(|registry| {
        let in_host = || HostClass::new::<dyn Counter>(InHost::default).with_transfer();
        let counter = registry.load::<dyn Counter>("hits", in_host()).unwrap();
        counter.add(3).unwrap();
        assert_eq!(registry.swap("hits", plugin("tally-v2")).unwrap().states_carried, 1);
        assert_eq!(counter.describe("").unwrap(), "v2 at 3");
        counter.add(4).unwrap();
        registry.swap("hits", in_host()).unwrap();
        assert_eq!(counter.describe("").unwrap(), "host at 7");
    });
}

#[test]
fn state_is_only_dropped_on_request() {
    let registry = Registry::new();
    let stateless = || HostClass::new::<dyn Counter>(InHost::default);
    let counter = registry.load::<dyn Counter>("hits", plugin("tally-v1")).unwrap();
    counter.add(3).unwrap();

    let refused = registry.swap("hits", stateless());
    assert!(matches!(refused, Err(objsys::Error::StateWouldBeLost { .. })), "{refused:?}");
    assert_eq!(counter.describe("").unwrap(), "v1 at 3");

    registry.swap_with("hits", stateless(), &SwapOptions::new().discard_state(true)).unwrap();
    assert_eq!(counter.add(1), Ok(1));
    // With no state to save, there is none to lose.
    registry.swap("hits", plugin("tally-v1")).unwrap();
    assert_eq!(counter.describe("").unwrap(), "v1 at 0");
}

#[test]
fn a_swap_without_state_waits_for_no_call() {
    on_both_paths(|registry| {
        let probe = registry.load::<dyn Probe>("probe", plugin("probe")).unwrap();
        let old = probe.short(&|| {}).unwrap();
        let parked = [Parked::short(&probe), Parked::long(&probe)];

        let report = registry.swap("probe", plugin("probe")).unwrap();
        assert_eq!((report.attempts, report.paused), (0, Duration::ZERO));
        assert_ne!(probe.short(&|| {}).unwrap(), old);
        assert_eq!(parked.map(Parked::finish), [old, old]);
    });
}

#[test]
fn a_sleeper_goes_on_in_the_next_version() {
    on_both_paths(|registry| {
        let counter = registry.load::<dyn Counter>("hits", plugin("tally-v2")).unwrap();
        let sleeper = thread::spawn({
            let counter = counter.clone();
            move || counter.wait_for(2)
        });
        eventually("it sleeps", || registry.status().objects[0].holds == 1);
        counter.add(1).unwrap();
        registry.swap("hits", plugin("tally-v1")).unwrap();
        counter.add(1).unwrap();
        assert_eq!(sleeper.join().unwrap(), Ok(2));
    });
}

#[test]
fn a_pinned_handle_follows_swaps() {
    let registry = Registry::new();
    let probe = registry.load::<dyn Probe>("probe", plugin("probe")).unwrap();
    let mut pinned = Handle::pin(&probe);
    let old = pinned.short(&|| {}).unwrap();
    registry.swap("probe", plugin("probe")).unwrap();
    assert_ne!(pinned.short(&|| {}).unwrap(), old);

    let retired = || objsys_tests::still_retiring(&registry);
    assert_eq!(retired(), 1);
    eventually("renewing lets the old version go", || {
        objsys::Pinned::renew(&mut pinned);
        retired() == 0
    });
}

#[test]
fn the_portable_path_can_be_forced() {
    assert_eq!(Registry::builder().portable(true).build().path(), Path::Portable);
}
