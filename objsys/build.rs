//! Records the compiler and the target, which both sides must share to lend a native type.

use std::env;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let variable = |name| env::var(name).unwrap_or_default();
    let output = Command::new(variable("RUSTC")).arg("--version").output().expect("no compiler");
    let version = String::from_utf8_lossy(&output.stdout);
    let mut build = format!("{} for {}", version.trim(), variable("TARGET"));

    // Other flags cannot change a layout, and host and plugin often differ in them.
    let flags = variable("CARGO_ENCODED_RUSTFLAGS");
    for flag in flags.split('\x1f').filter(|flag| flag.contains("layout")) {
        build = format!("{build} {flag}");
    }
    println!("cargo::rustc-env=OBJSYS_BUILD={build}");
}
