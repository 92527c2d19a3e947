//! Classes of an old interface that serve as a new one.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, mpsc};
use std::{fs, thread};

use counter::Counter;
use objsys::watch::{WatchEvent, WatchOptions, Watcher};
use objsys::{CallError, Error, HostClass, Lifecycle, Notice, Registry, Transfer, TransferError};
use objsys_tests::{PATIENCE, eventually, plugin};

use crate::support::patient;

/// The second release renamed `Counter`, and changed its methods.
mod v2 {
    #[objsys::interface]
    pub trait Gauge {
        fn raise(&self, by: u32) -> u64;
        fn label(&self) -> String;
        #[blocking]
        fn wait_for(&self, level: u64) -> u64;
    }
}

/// The third kept the name.
#[objsys::interface(proxy)]
trait Gauge {
    fn step(&mut self) -> u64;
    async fn label(&self) -> String;
}

struct FromV1<T>(T);

impl<T: Counter> v2::Gauge for FromV1<T> {
    fn raise(&self, by: u32) -> u64 {
        self.0.add(by.into())
    }

    fn label(&self) -> String {
        self.0.describe("")
    }

    fn wait_for(&self, level: u64) -> u64 {
        self.0.wait_for(level)
    }
}

struct FromV2<T>(T);

impl<T: v2::Gauge> Gauge for FromV2<T> {
    fn step(&mut self) -> u64 {
        self.0.raise(1)
    }

    async fn label(&self) -> String {
        self.0.label()
    }
}

#[derive(Default)]
struct Newest(u64);

impl Gauge for Newest {
    fn step(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }

    async fn label(&self) -> String {
        format!("newest at {}", self.0)
    }
}

impl Transfer for Newest {
    type State = u64;

    fn save(&self) -> u64 {
        self.0
    }

    fn restore(&mut self, level: u64) -> Result<(), TransferError> {
        self.0 = level;
        Ok(())
    }
}

fn newest() -> HostClass<Newest> {
    HostClass::new::<dyn Gauge>(Newest::default).with_transfer()
}

fn adapted() -> Registry {
    let registry = Registry::new();
    registry.adapt::<dyn v2::Gauge, dyn Gauge, _>(FromV2).unwrap();
    registry.adapt::<dyn Counter, dyn v2::Gauge, _>(FromV1).unwrap();
    registry
}

fn label(gauge: &objsys::Handle<dyn Gauge>) -> String {
    futures_util::FutureExt::now_or_never(gauge.label()).unwrap().unwrap()
}

#[test]
fn an_old_plugin_serves_through_a_chain_and_swaps_both_ways_under_load() {
    const STEPS: u64 = 20_000;
    let (registry, old) = (adapted(), plugin("tally-v1"));
    let gauge = registry.load::<dyn Gauge>("it", &old).unwrap();
    assert_eq!((gauge.step(), label(&gauge)), (Ok(1), "v1 at 1".into()));
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| (0..STEPS).for_each(|_| _ = gauge.step().unwrap()));
        }
        for _ in 0..5 {
            registry.swap_with("it", newest(), &patient()).unwrap();
            registry.swap_with("it", &old, &patient()).unwrap();
        }
    });
    assert_eq!(label(&gauge), format!("v1 at {}", 2 * STEPS + 1));
    drop(old);
    registry.unload("it").unwrap().wait(PATIENCE).unwrap();
}

#[test]
fn a_class_is_updated_to_and_from_an_old_plugin() {
    let registry = adapted();
    let class = registry.class::<dyn Gauge>(plugin("tally-v1")).unwrap();
    let gauges = ["a", "b", "c"].map(|name| class.create(name, &()).unwrap());
    let step_all = || gauges.each_ref().map(|gauge| gauge.step().unwrap());
    assert_eq!(step_all(), [1; 3]);
    class.update(newest(), &patient()).unwrap();
    assert_eq!((step_all(), label(&gauges[0])), ([2; 3], "newest at 2".into()));
    class.update(plugin("tally-v1"), &patient().lazy(true)).unwrap();
    assert_eq!((step_all(), label(&gauges[2])), ([3; 3], "v1 at 3".into()));
    assert_eq!(label(&class.create("d", &()).unwrap()), "v1 at 0");
}

#[test]
fn a_watcher_loads_and_swaps_old_plugins() {
    let (registry, folder) = (Arc::new(adapted()), tempfile::tempdir().unwrap());
    let path = folder.path().join("gauge");
    let publish = |package| {
        fs::copy(plugin_builder::rust(package), folder.path().join("partial")).unwrap();
        fs::rename(folder.path().join("partial"), &path).unwrap();
    };
    let (sender, events) = mpsc::channel();
    let options = WatchOptions::new().on_event(move |event| _ = sender.send(event));
    publish("tally-v1");
    // SAFETY: only the sample plugins are ever there.
    let _watcher =
        unsafe { Watcher::file_with::<dyn Gauge>(&registry, "it", &path, &options) }.unwrap();
    let gauge = registry.get::<dyn Gauge>("it").unwrap();
    gauge.step().unwrap();
    publish("tally-v2");
    while !matches!(events.recv_timeout(PATIENCE).unwrap(), WatchEvent::Swapped { .. }) {}
    assert_eq!(label(&gauge), "v2 at 1");
}

#[test]
fn the_adaptor_and_the_check_see_the_restored_state_and_a_failure_changes_nothing() {
    let (registry, seen) = (adapted(), Arc::new(AtomicU64::new(0)));
    let gauge = registry.load::<dyn Gauge>("it", newest()).unwrap();
    gauge.step().unwrap();
    let wrap = |_| -> FromV1<<dyn Counter as objsys::Interface>::Proxy> { panic!("as asked") };
    registry.adapt::<dyn Counter, dyn v2::Gauge, _>(wrap).unwrap();
    let error = registry.swap_with("it", plugin("tally-v1"), &patient()).unwrap_err();
    assert_eq!(error.to_string(), "cannot construct `it`: its adaptor panicked: as asked");
    assert_eq!(gauge.step(), Ok(2));

    let level = seen.clone();
    let adapted = registry.adapt::<dyn Counter, dyn v2::Gauge, _>(move |old| {
        level.store(old.add(0), SeqCst);
        FromV1(old)
    });
    adapted.unwrap();
    let options = patient().check::<dyn Gauge>(|new| match new.step()? {
        3 => Ok(()),
        other => Err(format!("it is at {other}").into()),
    });
    registry.swap_with("it", plugin("tally-v1"), &options).unwrap();
    assert_eq!(seen.load(SeqCst), 2);
    registry.unload("it").unwrap().wait(PATIENCE).unwrap();
}

#[test]
fn a_proxy_that_the_adaptor_keeps_still_works_and_keeps_the_plugin_mapped() {
    struct Keeper;
    impl Gauge for Keeper {
        fn step(&mut self) -> u64 {
            0
        }

        async fn label(&self) -> String {
            String::new()
        }
    }
    let (registry, (sender, kept)) = (Registry::new(), mpsc::channel());
    let wrap = move |old| sender.send(old).map(|()| Keeper).unwrap();
    registry.adapt::<dyn Counter, dyn Gauge, _>(wrap).unwrap();
    registry.load::<dyn Gauge>("it", plugin("tally-v1")).unwrap();
    registry.unload("it").unwrap().wait(PATIENCE).unwrap();
    drop(registry);
    let old = kept.recv().unwrap();
    assert_eq!((old.add(4), old.describe("")), (4, "v1 at 4".into()));
}

/// It panics when it is given 13, and in its destructor.
#[derive(Default)]
struct Fragile {
    notices: Arc<Mutex<Vec<Notice>>>,
    has_restarted: AtomicBool,
}

impl Counter for Fragile {
    fn add(&self, n: u64) -> u64 {
        assert!(n != 13, "unlucky");
        n
    }

    fn describe(&self, _: &str) -> String {
        String::new()
    }

    fn wait_for(&self, total: u64) -> u64 {
        if !self.has_restarted.swap(true, SeqCst) {
            objsys::restart_call();
        }
        total
    }
}

impl Lifecycle for Fragile {
    fn notify(&self, notice: Notice) {
        self.notices.lock().unwrap().push(notice);
    }
}

impl Drop for Fragile {
    fn drop(&mut self) {
        panic!("in the destructor");
    }
}

#[test]
fn panics_restarts_and_notices_pass_through_an_adaptor() {
    let (registry, notices) = (adapted(), Arc::new(Mutex::new(Vec::new())));
    let shared = notices.clone();
    let make = move || Fragile { notices: shared.clone(), has_restarted: false.into() };
    let class = HostClass::new::<dyn Counter>(make).with_lifecycle();
    let gauge = registry.load::<dyn v2::Gauge>("it", class).unwrap();
    let error = gauge.raise(13).unwrap_err();
    assert!(
        matches!(&error, CallError::Panicked { method: "raise", message, .. } if message == "unlucky")
    );
    assert_eq!(gauge.wait_for(5), Ok(5));
    let error = registry.unload("it").unwrap().wait(PATIENCE).unwrap_err();
    assert_eq!(error.to_string(), "the destructor of `it` panicked: in the destructor");
    eventually("it is told", || *notices.lock().unwrap() == [Notice::Retiring]);
}

#[test]
fn what_fits_no_adaptor_is_refused_even_if_adaptors_form_a_circle() {
    struct FromV3;
    impl Counter for FromV3 {
        fn add(&self, _: u64) -> u64 {
            unreachable!("a shorter chain serves")
        }

        fn describe(&self, _: &str) -> String {
            String::new()
        }

        fn wait_for(&self, total: u64) -> u64 {
            total
        }
    }
    #[objsys::interface]
    trait Other {}
    impl Other for () {}

    let registry = adapted();
    registry.adapt::<dyn Gauge, dyn Counter, _>(|_| FromV3).unwrap();
    let error = registry.load::<dyn Gauge>("it", HostClass::new::<dyn Other>(|| ())).unwrap_err();
    assert_eq!(error.to_string().matches("nor does it fit an adaptor").count(), 2, "{error}");
    assert_eq!(registry.load::<dyn Gauge>("it", newest()).unwrap().step(), Ok(1));

    let error = registry.adapt::<dyn Counter, dyn Counter, _>(|old| old).unwrap_err();
    assert!(error.to_string().contains("would never be used"), "{error}");
}

#[test]
fn a_state_with_a_name_of_its_own_is_not_taken_for_another() {
    struct Other;
    impl Gauge for Other {
        fn step(&mut self) -> u64 {
            0
        }

        async fn label(&self) -> String {
            String::new()
        }
    }
    impl Transfer for Other {
        type State = u64;
        const STATE_NAME: Option<&'static str> = Some("temperature");

        fn save(&self) -> u64 {
            0
        }

        fn restore(&mut self, _: u64) -> Result<(), TransferError> {
            Ok(())
        }
    }
    let registry = adapted();
    registry.load::<dyn Gauge>("it", plugin("tally-v1")).unwrap();
    let swapped = registry.swap("it", HostClass::new::<dyn Gauge>(|| Other).with_transfer());
    assert!(matches!(swapped, Err(Error::StateWouldBeLost { .. })), "{swapped:?}");
}

#[test]
fn a_swap_can_wait_for_an_object_that_an_adaptor_has_returned() {
    #[objsys::interface]
    trait Batches {
        fn begin(&self) -> Box<dyn FnOnce(u64) -> u64 + Send>;
    }
    struct FromCounter<T>(Arc<T>);
    impl<T: Counter + 'static> Batches for FromCounter<T> {
        fn begin(&self) -> Box<dyn FnOnce(u64) -> u64 + Send> {
            let counter = self.0.clone();
            Box::new(move |n| counter.add(n))
        }
    }
    let registry = Registry::new();
    registry.adapt::<dyn Counter, dyn Batches, _>(|old| FromCounter(Arc::new(old))).unwrap();
    let batches = registry.load::<dyn Batches>("it", plugin("tally-v1")).unwrap();
    let (commit, options) = (batches.begin().unwrap(), patient().wait_for_objects(true));
    let hurried = options.clone().deadline(std::time::Duration::from_millis(20));
    let swapped = registry.swap_with("it", plugin("tally-v1"), &hurried);
    assert!(matches!(swapped, Err(Error::TimedOut { .. })), "{swapped:?}");
    commit(5);
    registry.swap_with("it", plugin("tally-v1"), &options).unwrap();
    assert_eq!(batches.begin().unwrap()(0), 5);
}

#[test]
fn a_swap_does_not_wait_for_a_closure_that_an_adaptor_has_passed_in() {
    #[objsys::interface]
    trait Old {
        #[blocking]
        fn listen(&mut self, listener: Box<dyn Fn() + Send + Sync>);
    }
    #[objsys::interface]
    trait New {
        #[blocking]
        fn on_change(&mut self, listener: Box<dyn Fn() + Send + Sync>);
    }
    impl Old for Vec<Box<dyn Fn() + Send + Sync>> {
        fn listen(&mut self, listener: Box<dyn Fn() + Send + Sync>) {
            self.push(listener);
        }
    }
    struct FromOld<T>(T);
    impl<T: Old> New for FromOld<T> {
        fn on_change(&mut self, listener: Box<dyn Fn() + Send + Sync>) {
            self.0.listen(listener);
        }
    }
    let (registry, class) = (Registry::new(), || HostClass::new::<dyn Old>(Vec::new));
    registry.adapt::<dyn Old, dyn New, _>(FromOld).unwrap();
    registry.load::<dyn New>("it", class()).unwrap().on_change(Box::new(|| {})).unwrap();
    let report = registry.swap_with("it", class(), &patient().wait_for_objects(true)).unwrap();
    assert_eq!(report.live_objects, 0);
}

#[test]
fn an_adaptor_to_the_very_interface_comes_before_one_that_only_fits() {
    mod next {
        #[objsys::interface]
        pub trait Level {
            fn level(&self) -> u64;
        }
    }
    #[objsys::interface]
    trait Level {
        fn level(&self) -> u64;
        fn unit(&self) -> String {
            "unknown".into()
        }
    }
    struct Wrapper<T>(T);
    impl<T: Counter> next::Level for Wrapper<T> {
        fn level(&self) -> u64 {
            self.0.add(0)
        }
    }
    impl<T: Counter> Level for Wrapper<T> {
        fn level(&self) -> u64 {
            self.0.add(0)
        }

        fn unit(&self) -> String {
            "calls".into()
        }
    }
    let registry = Registry::new();
    registry.adapt::<dyn Counter, dyn next::Level, _>(Wrapper).unwrap();
    registry.adapt::<dyn Counter, dyn Level, _>(Wrapper).unwrap();
    let level = registry.load::<dyn Level>("it", plugin("tally-v1")).unwrap();
    assert_eq!(level.unit().unwrap(), "calls");
}
