//! Runs the example hosts as their users do.

// LADSPA effects are for Unix.
#[cfg(unix)]
mod debian;
#[cfg(unix)]
mod rack;
mod redis;
mod server;

use std::path::Path;
use std::process::Command;
use std::sync::Once;

/// A command that runs an example. `cargo test` builds the examples, but not if it is given a
/// filter, so this builds them too. It uses the settings of `cargo test --workspace`, so that after
/// that command it has nothing to rebuild.
fn example(name: &str) -> Command {
    static BUILT: Once = Once::new();
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    BUILT.call_once(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--quiet", "--workspace", "--examples", "--target-dir"]);
        match plugin_builder::cross_target() {
            // The benchmarks are left out of the tests for other systems.
            Some(name) => cargo.arg(target.parent().unwrap()).args([
                "--exclude=objsys-benches",
                "--target",
                name,
            ]),
            None => cargo.arg(target),
        };
        let built = plugin_builder::tool_output(&mut cargo).unwrap();
        assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    });
    plugin_builder::command(target.join("debug/examples").join(name))
}
