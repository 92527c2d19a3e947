//! `#[objsys(unsafe(native))]`. This host's allocator is not its plugins', so none of these tests
//! allocates through a native value. Those that do are with the tests of unloading.

use std::cell::Cell;
use std::fs;

use objsys::Registry;
use objsys_tests::{PATIENCE, looks_retired, open};
use physics::Physics;

use super::api::native::{Canvas, Nursery, Twin, Twins};
use super::{assert_fails, property, with_plugin};
use crate::support::{finish, image_of};

#[test]
fn only_the_address_crosses_and_the_plugin_may_unload() {
    with_plugin(|plugin| {
        let (registry, image) = (Registry::new(), image_of(&plugin));
        let it = registry.load::<dyn Canvas>("it", plugin).unwrap();
        let (mut points, calls, text) = ([[0.0; 2]; 4], Cell::new(0), String::from("one two"));
        let mut words = text.split(' ');
        assert_eq!(it.draw(&mut points, &calls, &mut words), Ok(points.as_ptr().addr()));
        assert_eq!((points[0], calls.get(), words.next()), ([1.0, 3.0], 1, Some("two")));
        let mut total = 1;
        finish(it.later(&mut total)).unwrap();
        assert_eq!(total, 2);

        registry.unload("it").unwrap().wait(PATIENCE).unwrap();
        assert!(looks_retired(image));
    });
}

#[test]
fn another_type_with_the_same_layout_is_refused() {
    with_plugin(|plugin| {
        let error = Registry::new().load::<dyn Twins>("it", plugin).unwrap_err().to_string();
        assert!(error.contains("method `take`") && error.contains("one cargo command"), "{error}");
    });
}

#[test]
fn an_object_that_was_never_loaded_checks_at_the_call() {
    property::<dyn Nursery>(2, |it, _| {
        assert_fails(it.twins().unwrap().take(&Twin(1)), "native type is not this");
    });
}

#[test]
fn another_layout_is_refused() {
    #[objsys::interface]
    trait Twins {
        fn take(&self, #[objsys(unsafe(native, unload))] twin: &[u64; 2]) -> u64;
    }
    with_plugin(|plugin| {
        let error = Registry::new().load::<dyn Twins>("it", plugin).unwrap_err().to_string();
        assert!(error.contains("of 16 bytes") && error.contains("of 8 bytes"), "{error}");
    });
}

#[test]
fn another_compiler_or_target_is_refused() {
    let original = fs::read(plugin_builder::rust("gravity")).unwrap();
    for (ours, theirs) in [(r#""build":"rustc 1"#, r#""build":"rustc 2"#), (" for ", " for_")] {
        // Only the manifest has these after `"build":`.
        let mut bytes = original.clone();
        let starts = (0..bytes.len()).filter(|at| original[*at..].starts_with(br#""build":"#));
        for start in starts {
            let at = (start..).find(|at| original[*at..].starts_with(ours.as_bytes())).unwrap();
            bytes[at..at + theirs.len()].copy_from_slice(theirs.as_bytes());
        }
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, bytes).unwrap();
        let source = open(&file).class("Clay").unwrap();
        let error = Registry::new().load::<dyn Physics>("it", source).unwrap_err().to_string();
        assert!(error.contains(theirs.trim_start_matches(r#""build":""#)), "{error}");
    }
}
