//! A plugin in C sees the released bytes, which are those of `rmp-serde`.

use std::fs;
use std::sync::{Arc, Mutex, mpsc};

use objsys::watch::{WatchOptions, Watcher};
use objsys::{Handle, HostClass, Plugin, Registry, Serde, Source, Transfer, TransferError};
use objsys_tests::{PATIENCE, open};
use serde_json::json;

use crate::hub::Subscriber;
use crate::model::{self, Any};
use crate::property::seeds;
use crate::support::*;

#[objsys::interface]
pub trait Mirror {
    fn put(&self, value: Serde<Any>);
    fn get(&self) -> Serde<Any>;
    fn bytes(&self) -> Vec<u8>;
}

pub fn in_c(flag: &str) -> Plugin {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("mirror.h"), objsys::c_header::<dyn Mirror>().unwrap()).unwrap();
    let include = folder.path().to_str().unwrap();
    open(plugin_builder::c("tests/fixtures/c/mirror.c", &["-I", include, flag]))
}

/// Only there to hand its state over.
struct Saver<T>(Mutex<T>);

impl<T: Data> Mirror for Saver<T> {
    fn put(&self, _: Serde<Any>) {}

    fn get(&self) -> Serde<Any> {
        Serde(Any::UnitVariant)
    }

    fn bytes(&self) -> Vec<u8> {
        format!("{:?}", self.save()).into()
    }
}

impl<T: Data> Transfer for Saver<T> {
    type State = T;

    fn save(&self) -> T {
        self.0.lock().unwrap().clone()
    }

    fn restore(&mut self, state: T) -> Result<(), TransferError> {
        self.0 = state.into();
        Ok(())
    }
}

pub fn saver(state: impl Data) -> Source {
    HostClass::new::<dyn Mirror>(move || Saver(state.clone().into())).with_transfer().into()
}

#[test]
fn c_is_given_what_rmp_serde_writes_unless_that_would_change_the_value() {
    let (registry, plugin) = (Registry::new(), in_c("-DWHOLE"));
    let mirror = registry.load::<dyn Mirror>("mirror", &plugin).unwrap();
    let (mut intact, mut withheld) = (0, 0);
    for seed in seeds() {
        let value = model::random(seed).0;
        let (shown, released) = (format!("{value:?}"), rmp_serde::to_vec_named(&value).unwrap());
        let reread = rmp_serde::from_slice::<Any>(&released).map(|it| format!("{it:?}")).ok();

        mirror.put(Serde(value.clone())).unwrap();
        let (bytes, back) = (mirror.bytes().unwrap(), mirror.get().map(|it| format!("{:?}", it.0)));
        assert!(back.iter().all(|back| *back == shown), "seed {seed}: {back:?}\n{shown}");
        if reread.as_ref() != Some(&shown) {
            assert!(bytes == released || bytes == [0xc1], "seed {seed}");
            withheld += u64::from(bytes != released);
            continue;
        }
        intact += 1;
        assert!(bytes == released && back.is_ok(), "seed {seed}: {back:?}");

        let configured = registry.load_with::<dyn Mirror>("it", &plugin, &value).unwrap();
        assert_eq!(configured.bytes().unwrap(), released, "seed {seed}");
        registry.unload("it").unwrap();

        let swapped = registry.load::<dyn Mirror>("it", saver(value)).unwrap();
        let strict = patient().refuse_unread_fields(true);
        registry.swap_with("it", &plugin, &strict).unwrap();
        assert_eq!(swapped.bytes().unwrap(), released, "seed {seed}");
        registry.swap_with("it", saver(Any::UnitVariant), &strict).unwrap();
        assert_eq!(swapped.bytes().unwrap(), shown.as_bytes(), "seed {seed}");
        registry.unload("it").unwrap();
    }
    assert!(intact > seeds().end / 2 && withheld > 0, "{intact} intact, {withheld} withheld");
}

#[test]
fn what_plain_messagepack_cannot_hold_is_refused_with_its_path() {
    struct Deaf;
    impl Subscriber for Deaf {
        fn hear(&self, _: &str) {}
    }
    let (plugin, nested) = (in_c("-DWHOLE"), (1, Some(None::<u8>)));
    let swap = |old: Source| {
        let registry = Registry::new();
        registry.load::<dyn Mirror>("it", old).unwrap();
        registry.swap_with("it", &plugin, &patient())
    };
    assert_fails(swap(saver(nested)), "at `[1]`: `Some(None)`");
    assert_fails(swap(saver([Handle::<dyn Subscriber>::new(Deaf)])), "at `[0]`: a `Handle<dyn");
    let loaded = Registry::new().load_with::<dyn Mirror>("it", &plugin, &nested);
    assert_fails(loaded, "cannot encode the configuration: at `[1]`: `Some(None)`");
}

#[test]
fn a_large_state_for_c_is_compared_only_on_request() {
    let (registry, plugin) = (Registry::new(), in_c("-DFIRST_FIELD"));
    let state = json!({"first": 1, "second": "x".repeat(1 << 20)});
    registry.load::<dyn Mirror>("it", saver(state)).unwrap();
    let strict = patient().refuse_unread_fields(true);
    assert_fails(registry.swap_with("it", &plugin, &strict), "fields of its state: second");
    assert_eq!(registry.swap_with("it", &plugin, &patient()).unwrap().unread_fields, [""; 0]);
}

#[test]
fn a_field_that_c_drops_is_named_in_the_watchers_event() {
    let (registry, (sender, events)) = (Arc::new(Registry::new()), mpsc::channel());
    registry.load::<dyn Mirror>("it", saver(json!({"first": 1, "second": 2}))).unwrap();
    let options = WatchOptions::new().swap(patient()).on_event(move |it| _ = sender.send(it));
    let path = in_c("-DFIRST_FIELD").path().to_owned();
    // SAFETY: the file is this test's fixture.
    let _watcher = unsafe { Watcher::file_with::<dyn Mirror>(&registry, "it", path, &options) };
    let event = events.recv_timeout(PATIENCE).unwrap();
    assert!(event.to_string().ends_with("did not read the saved fields `second`"), "{event}");
}
