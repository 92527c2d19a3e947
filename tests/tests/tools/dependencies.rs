//! Plugins that need each other's objects.

use std::fs;
use std::time::Duration;

use counter::Counter;

use crate::rig::{Rig, build};

/// The object `a` needs `b`, `b` needs `c`, and so on.
fn relay() -> Vec<u8> {
    fs::read(plugin_builder::rust("relay")).unwrap()
}

#[test]
fn a_folder_loads_in_the_order_that_its_constructors_need() {
    let rig = Rig::new();
    for name in ["a", "b", "c"] {
        rig.write(&format!("{name}.so"), &relay());
    }
    rig.write("d.so", &build(1));
    let _watcher = rig.watch_folder(&rig.path("")).unwrap();
    assert_eq!(rig.registry.get::<dyn Counter>("a").unwrap().describe("").unwrap(), "abcv1 at 0");
}

#[test]
fn a_refused_plugin_loads_untouched_once_what_it_needs_is_there() {
    let rig = Rig::new().with(|options| options.poll(Duration::from_millis(20)));
    rig.write("a.so", &relay());
    let _watcher = rig.watch_folder(&rig.path("")).unwrap();
    rig.expect("no object is named `b`");
    rig.publish("b.so", &relay());
    rig.expect("no object is named `c`");
    rig.expect_silence();

    rig.registry.load::<dyn Counter>("c", objsys_tests::plugin("tally-v1")).unwrap();
    rig.expect("loaded `b`");
    rig.expect("loaded `a`");
}
