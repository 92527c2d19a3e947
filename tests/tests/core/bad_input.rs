//! Each mistake is a typed error that names its cause, and the old version keeps serving.

use std::io::ErrorKind;

use counter::Counter;
use objsys::{Error, OpenError, OpenErrorKind, Plugin, Registry, SwapOptions};
use objsys_tests::plugin;

use crate::probe::Probe;

fn refused(path: &std::path::Path) -> OpenError {
    // SAFETY: the file is refused before any of it runs.
    let error = unsafe { Plugin::open(path) }.unwrap_err();
    assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
    error
}

/// Makes `mistake` beside a serving object, and returns its error.
fn beside_a_counter<T: std::fmt::Debug>(
    mistake: impl FnOnce(&Registry) -> Result<T, Error>,
) -> Error {
    let registry = Registry::new();
    let counter = registry.load::<dyn Counter>("hits", plugin("tally-v1")).unwrap();
    counter.add(3).unwrap();
    let error = mistake(&registry).unwrap_err();
    assert_eq!(counter.describe("").unwrap(), "v1 at 3");
    assert_eq!(registry.status().objects.len(), 1);
    error
}

#[test]
fn a_missing_file() {
    let folder = tempfile::tempdir().unwrap();
    let error = refused(&folder.path().join("libnone.so"));
    assert!(
        matches!(error.kind(), OpenErrorKind::Io(cause) if cause.kind() == ErrorKind::NotFound)
    );
    let error = Error::from(error);
    let source = std::error::Error::source(&error).and_then(|it| it.downcast_ref());
    assert_eq!(source.map(std::io::Error::kind), Some(ErrorKind::NotFound));
}

#[test]
fn a_bare_name_is_not_searched_for() {
    assert!(matches!(refused("libc.so.6".as_ref()).kind(), OpenErrorKind::Io(_)));
}

#[test]
fn a_file_that_is_no_plugin() {
    let error = refused(&plugin_builder::workspace().join("Cargo.toml"));
    assert!(matches!(error.kind(), OpenErrorKind::NotALibrary(_)), "{error}");
}

#[test]
fn a_wrong_interface() {
    let errors = [
        beside_a_counter(|registry| registry.swap("hits", plugin("probe"))),
        beside_a_counter(|registry| registry.load::<dyn Counter>("other", plugin("probe"))),
    ];
    for error in errors {
        assert!(
            matches!(&error, Error::Interface { mismatch, .. } if mismatch.method() == Some("add"))
        );
        let source = std::error::Error::source(&error).expect("the mismatch is the source");
        assert!(error.to_string().ends_with(&source.to_string()), "{error}");
        for part in [
            &*plugin_builder::library_name("probe"),
            "`Counter`",
            "`Probe`",
            "fn add(n: u64) -> u64",
        ] {
            assert!(error.to_string().contains(part), "no {part} in: {error}");
        }
    }
    let error = beside_a_counter(|registry| registry.get::<dyn Probe>("hits"));
    assert!(
        matches!(&error, Error::Interface { mismatch, .. } if mismatch.method() == Some("short"))
    );
}

#[test]
fn an_unknown_name() {
    let errors = [
        beside_a_counter(|registry| registry.get::<dyn Counter>("hist")),
        beside_a_counter(|registry| registry.swap("hist", plugin("tally-v2"))),
        beside_a_counter(|registry| {
            registry.start_swap("hist", plugin("tally-v2"), &SwapOptions::new()).wait()
        }),
        beside_a_counter(|registry| registry.unload("hist")),
    ];
    for error in errors {
        assert!(matches!(&error, Error::NotFound { object, .. } if object == "hist"), "{error}");
    }
}

#[test]
fn a_duplicate_name() {
    let error =
        beside_a_counter(|registry| registry.load::<dyn Counter>("hits", plugin("tally-v2")));
    assert!(matches!(&error, Error::Duplicate { object, .. } if object == "hits"), "{error}");
}

#[test]
fn an_unknown_class() {
    let error = plugin("probe").class("Plane").unwrap_err();
    assert!(
        matches!(&error, Error::NoSuchClass { classes, .. } if classes == &["Plain"]),
        "{error}"
    );
}
