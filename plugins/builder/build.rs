//! Records the target, so that plugins are built for the same one as the program that loads them.

use std::env::{self, VarError};

fn main() -> Result<(), VarError> {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-env=TARGET_TUPLE={}", env::var("TARGET")?);
    println!("cargo::rustc-env=HOST_TUPLE={}", env::var("HOST")?);
    Ok(())
}
