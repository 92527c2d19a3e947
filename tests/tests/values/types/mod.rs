//! Large, deep, borrowed and converted types, through the plugin `types`.

#[path = "../../../fixtures/types/src/api/mod.rs"]
mod api;
mod attributes;
mod borrows;
mod crates;
mod growth;
mod native;
mod objects;
mod random;
mod sizes;
mod standard;

use std::env;

use fastrand::Rng;
use objsys::{CallError, Handle, Interface, Plugin, Registry};
use objsys_tests::{isolated_with, open};
use values_api::{Gauge, counting};

const PATH: &str = "TYPES_PLUGIN";

/// Runs the calling test in a process of its own, with no backtraces to fill the plugin's heap.
#[track_caller]
fn with_plugin(test: impl FnOnce(Plugin)) {
    let prepare = |command: &mut std::process::Command| {
        command.env(PATH, plugin_builder::rust("types")).env("RUST_BACKTRACE", "0");
    };
    isolated_with(prepare, || test(open(env::var_os(PATH).unwrap())));
}

/// Runs `case` for each seed. Only the first may keep memory, for what is set up on first use.
#[track_caller]
fn property<I: Interface + ?Sized>(seeds: u64, case: impl Fn(&Handle<I>, &mut Rng)) {
    property_of(None, seeds, case);
}

/// [`property`], for an interface that several classes have.
#[track_caller]
fn property_of<I: Interface + ?Sized>(
    class: Option<&str>,
    seeds: u64,
    case: impl Fn(&Handle<I>, &mut Rng),
) {
    with_plugin(|plugin| {
        let registry = Registry::new();
        let object = match class {
            Some(class) => registry.load::<I>("it", plugin.class(class).unwrap()).unwrap(),
            None => registry.load::<I>("it", &plugin).unwrap(),
        };
        let gauge = registry.load::<dyn Gauge>("gauge", &plugin).unwrap();
        let balances = || (counting::balance(), gauge.balance().unwrap());
        for seed in 0..seeds {
            println!("seed {seed}");
            let before = balances();
            case(&object, &mut Rng::with_seed(seed));
            assert!(seed == 0 || balances() == before, "host or plugin leaked");
        }
    });
}

#[track_caller]
fn assert_fails<T>(result: Result<T, CallError>, words: &str) {
    match result {
        Err(CallError::Failed { message, .. }) => assert!(message.contains(words), "{message}"),
        Err(other) => panic!("{other}"),
        Ok(_) => panic!("it did not fail with: {words}"),
    }
}
