//! macOS, musl and other Unix systems, where a library is loaded by `dlopen` and never closed.
//!
//! macOS never unloads a library that has thread-locals, as Rust libraries do, and musl never
//! unloads any library. So this back end does not track threads or thread-locals. A library retires
//! as usual until its `cleanup` hook has run, and then its code stays mapped.

mod copy;
mod keys;
pub(crate) mod locals;
mod module;
#[cfg(test)]
mod tests;

pub(crate) use module::{Module, Prepared, Resources, Tracking};

pub(crate) use super::heap_copy::PrivateCopy;
pub(crate) use super::unix::file::{create_private_folder, open_without_blocking};
pub(crate) use super::unix::fork::{ForkLock, Global};
pub(crate) use super::unix::process::{is_exiting, trusted_variable};
pub(crate) use super::unix::thread::{set_name as set_thread_name, spawn};
use crate::format::Format;

pub(crate) const FORMAT: Format =
    if cfg!(target_vendor = "apple") { Format::MachO } else { Format::Elf };

const REASON: &str = "code is never unmapped on this system";
pub(crate) const REASON_TO_STAY_MAPPED: Option<&str> = Some(REASON);
