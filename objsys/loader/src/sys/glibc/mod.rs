//! Linux with glibc.
//!
//! The private copy is [rewritten](rewrite) before it is loaded, so that the library's calls to
//! start threads and register destructors come to [`imports`]. That is how the loader knows what
//! would outlive the library, from its first constructor on.

mod arch;
mod dependencies;
mod dl;
mod file;
mod imports;
mod leftovers;
mod linked;
mod loaded;
pub(crate) mod locals;
mod module;
mod needs;
mod other_threads;
mod paths;
mod process;
mod retained;
mod rewrite;
mod signals;
mod source;
#[cfg(test)]
mod tests;
mod thread;
mod variables;

pub(crate) use file::PrivateCopy;
pub(crate) use module::{Module, Prepared, Resources, Tracking};

pub(crate) use super::unix::file::{create_private_folder, open_without_blocking};
use super::unix::fork;
pub(crate) use super::unix::fork::{ForkLock, Global};
pub(crate) use super::unix::process::{is_exiting, trusted_variable};
pub(crate) use super::unix::thread::{set_name as set_thread_name, spawn};

pub(crate) const FORMAT: crate::format::Format = crate::format::Format::Elf;
pub(crate) const REASON_TO_STAY_MAPPED: Option<&str> = None;
