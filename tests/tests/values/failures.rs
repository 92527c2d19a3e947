//! Errors and panics in a plugin, and states that change.

use objsys::{CallError, Error, Handle, Registry};
use objsys_tests::{PATIENCE, eventually, looks_retired, open};
use plugin_builder::Cargo;
use values_api::Account;

use crate::support::{alone, class, fresh, image_of};

fn fragile(registry: &Registry, weak_spot: &str) -> Result<Handle<dyn Account>, Error> {
    registry.load_with("it", class("Fragile"), weak_spot)
}

/// The error of a swap that fails at `weak_spot`, once the old version has been seen to serve on.
fn failed_swap(weak_spot: &str) -> Error {
    let registry = Registry::new();
    let account = fragile(&registry, weak_spot).unwrap();
    account.add(5).unwrap();
    let error = registry.swap("it", class("Fragile")).unwrap_err();
    assert_eq!(account.add(1), Ok(6));
    registry.unload("it").unwrap().wait(PATIENCE).unwrap();
    error
}

#[test]
fn a_constructors_error_outlives_its_library() {
    alone(|| {
        let (registry, plugin) = (Registry::new(), fresh());
        let (image, class) = (image_of(&plugin), plugin.class("Fragile").unwrap());
        let loaded = registry.load_with::<dyn Account>("it", class, "error");
        drop(plugin);
        eventually("the library is gone", || looks_retired(image));
        assert_eq!(
            loaded.unwrap_err().to_string(),
            "cannot construct `it`: the plugin's own error: cannot parse integer from empty string"
        );
    });
}

#[test]
fn a_panic_in_a_constructor_is_an_error() {
    alone(|| {
        let registry = Registry::new();
        let error = fragile(&registry, "construct").unwrap_err();
        let expected = "cannot construct `it`: panicked: broke in construct";
        assert_eq!(error.to_string(), expected);
        assert_eq!(fragile(&registry, "").unwrap().add(1), Ok(1));
    });
}

#[test]
fn a_panic_in_a_method_is_an_error_whatever_its_payload() {
    alone(|| {
        for (spot, message) in [("note", "broke in note"), ("", "a panic without a message")] {
            let registry = Registry::new();
            let account = fragile(&registry, spot).unwrap();
            let error = account.note().unwrap_err();
            assert_eq!(account.add(1), Ok(1));
            registry.unload("it").unwrap().wait(PATIENCE).unwrap();
            assert!(matches!(error, CallError::Panicked { .. }));
            let expected = format!("`note` of object `it` panicked: {message}");
            assert_eq!(error.to_string(), expected);
        }
    });
}

#[test]
fn a_panic_in_save_is_an_error() {
    alone(|| {
        let expected = "cannot save the state of `it`: panicked: broke in save";
        assert_eq!(failed_swap("save").to_string(), expected);
    });
}

#[test]
fn a_panic_in_restore_is_an_error() {
    alone(|| {
        let error = failed_swap("restore");
        let expected = "panicked: broke in restore";
        assert!(matches!(error, Error::Restore { message, .. } if message == expected));
    });
}

#[test]
fn a_panic_in_drop_is_an_error() {
    alone(|| {
        let registry = Registry::new();
        fragile(&registry, "drop").unwrap();
        let error = registry.unload("it").unwrap().wait(PATIENCE).unwrap_err();
        let expected = "the destructor of `it` panicked: broke in drop";
        assert_eq!(error.to_string(), expected);
    });
}

#[test]
fn a_plugin_that_aborts_on_panic_is_flagged() {
    alone(|| {
        let aborting = Cargo::new("tally-v1").rustc_args(&["-Cpanic=abort"]);
        assert!(open(aborting.build()).aborts_on_panic());
        assert!(!fresh().aborts_on_panic());
    });
}

#[test]
fn a_state_that_gains_or_loses_a_field_carries_over() {
    alone(|| {
        let registry = Registry::new();
        let account = registry.load::<dyn Account>("it", class("Narrow")).unwrap();
        let versions =
            [("Wide", "wide after 1 swaps"), ("Wide", "wide after 2 swaps"), ("Narrow", "narrow")];
        for (total, (name, note)) in (1..).zip(versions) {
            account.add(1).unwrap();
            registry.swap("it", class(name)).unwrap();
            assert_eq!(account.add(0), Ok(total));
            assert_eq!(account.note().unwrap(), note);
        }
    });
}

#[test]
fn a_state_with_some_none_is_carried() {
    alone(|| {
        let registry = Registry::new();
        fragile(&registry, "some none").unwrap();
        let report = registry.swap("it", class("Fragile")).unwrap();
        assert_eq!(report.states_carried, 1);
    });
}
