//! The same fixture built with the last release's objsys, as a plugin and as a host.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use objsys::{Handle, Registry, Serde};
use objsys_tests::open;

use crate::keeper::Keeper;
use crate::model;
use crate::support::*;

/// The folder with the plugin and the host.
static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
    let release = plugin_builder::released_sources();
    let (package, target) = (release.join("states"), release.join("target"));
    let sources = plugin_builder::workspace().join("tests/fixtures/states/src");
    let (plugin, host) = (sources.join("lib.rs"), sources.join("host.rs"));
    let manifest = format!(
        r#"
        workspace = {{}}
        package = {{ name = "states", edition = "2024" }}
        lib = {{ path = {plugin:?}, crate-type = ["cdylib"] }}
        bin = [{{ name = "host", path = {host:?} }}]
        features = {{ attachments = [] }}
        profile.dev.debug = "line-tables-only"

        [dependencies]
        fastrand = "2"
        objsys = {{ path = "../objsys", default-features = false, features = ["host"] }}
        serde = {{ version = "1", features = ["derive"] }}
        "#
    );
    fs::create_dir_all(&package).unwrap();
    fs::write(package.join("Cargo.toml"), manifest).unwrap();
    fs::copy(release.join("Cargo.lock"), package.join("Cargo.lock")).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    let built = cargo.current_dir(package).args(["build", "--target-dir"]).arg(&target).output();
    let built = built.unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    target.join("debug")
});

const NAMES: [&str; 5] =
    ["ordinary", "address", "flattened address", "tagged address", "some none"];

#[test]
#[ignore = "needs git's history"]
fn values_cross_between_an_old_plugin_and_new_code_exactly_or_not_at_all() {
    let (old, new) = (open(BUILT.join(plugin_builder::library_name("states"))), shelf_in_plugin());
    for (index, name) in NAMES.into_iter().enumerate() {
        // An old build reads the first two, and writes all but the last.
        let (value, old_reads, old_writes) = (model::named(name), index < 2, index < 4);
        let check = |route: &str, succeeds: bool, arrived: Option<String>| {
            assert_eq!(arrived, succeeds.then(|| format!("{value:?}")), "{name}, {route}");
        };
        let show = |keeper: &Handle<dyn Keeper>| keeper.show().unwrap();
        let registry = Registry::new();
        let older = registry.load::<dyn Keeper>("older", &old).unwrap();
        let newer = registry.load::<dyn Keeper>("newer", &new).unwrap();

        check("argument", old_reads, older.put(Serde(value.clone())).ok().map(|()| show(&older)));
        newer.make(name).unwrap();
        check("take", old_reads, older.take(newer.clone()).unwrap().ok().map(|()| show(&older)));
        let swapped = registry.swap_with("newer", &old, &patient().refuse_unread_fields(true));
        check("swap back", old_reads, swapped.ok().map(|_| show(&newer)));

        older.make(name).unwrap();
        check("result", old_writes, older.get().ok().map(|it| format!("{:?}", it.0)));
        let fresh = registry.load::<dyn Keeper>("fresh", &new).unwrap();
        check("give", old_writes, older.give(fresh.clone()).unwrap().ok().map(|()| show(&fresh)));
        let swapped = registry.swap_with("older", &new, &patient().refuse_unread_fields(true));
        check("swap", old_writes, swapped.ok().map(|_| show(&older)));

        if old_reads {
            let configured = registry.load_with::<dyn Keeper>("configured", &old, &value);
            check("configuration", true, configured.ok().map(|it| show(&it)));
        }
    }
}

#[test]
#[ignore = "needs git's history"]
fn an_old_host_runs_a_new_plugin() {
    let mut host = Command::new(BUILT.join("host"));
    let output = host.arg(plugin_builder::rust("states")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let expected = "\
        ordinary: config exact, argument exact, result exact, state exact\n\
        address: config exact, argument exact, result exact, state exact\n\
        flattened address: config error, argument exact, result error, state error\n\
        tagged address: config error, argument exact, result error, state exact\n\
        some none: config error, argument error, result error, state error\n";
    assert_eq!(String::from_utf8_lossy(&output.stdout), expected);
}
