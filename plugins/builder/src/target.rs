//! The system that the running program was built for, which may not be the one that built it.

use std::env;
use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::ffi::OsStr;
use std::process::Command;

/// The target of the running program, such as `aarch64-unknown-linux-gnu`.
pub const TARGET: &str = env!("TARGET_TUPLE");

/// [`TARGET`] if the program was cross-compiled, or else `None`.
pub fn cross_target() -> Option<&'static str> {
    (TARGET != env!("HOST_TUPLE")).then_some(TARGET)
}

/// The file name of a shared library, such as `libtally.so` or `tally.dll`.
pub fn library_name(stem: &str) -> String {
    format!("{DLL_PREFIX}{stem}{DLL_SUFFIX}")
}

/// The C compiler for the target: `$TARGET_CC`, or else `cc`. MinGW has only the name `gcc`.
pub fn cc() -> Command {
    let usual = if cfg!(windows) { "gcc" } else { "cc" };
    Command::new(env::var_os("TARGET_CC").unwrap_or(usual.into()))
}

/// The C++ compiler for the target: `$TARGET_CXX`, or else `c++`.
pub fn cxx() -> Command {
    Command::new(env::var_os("TARGET_CXX").unwrap_or("c++".into()))
}

/// A command that runs a program that was built for the target. It uses the emulator in
/// `CARGO_TARGET_<TARGET>_RUNNER`, as cargo does. Under wine no runner is needed, since wine starts
/// Windows programs itself.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let variable = format!("CARGO_TARGET_{}_RUNNER", TARGET.to_uppercase().replace('-', "_"));
    let is_emulated = cross_target().is_some() && !cfg!(windows);
    let runner = env::var(variable).ok().filter(|_| is_emulated).unwrap_or_default();
    let mut words = runner.split_whitespace().map(OsStr::new).chain([program.as_ref()]);
    let mut command = Command::new(words.next().expect("there is at least the program"));
    command.args(words);
    command
}
