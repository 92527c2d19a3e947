//! Windows.
//!
//! The private copy is a [file](source) with the original's bytes. When Windows has mapped it, and
//! before any of its code runs, it is [edited in memory](arrival). From then on its calls to start
//! threads and to keep thread-locals come to [`imports`], and the end of each thread comes to
//! [`locals`] before the library hears of it.

mod arrival;
mod blocks;
mod dependencies;
mod directory;
mod dll;
mod file;
mod imports;
pub(crate) mod locals;
mod module;
mod process;
mod slots;
mod source;

pub(crate) use file::{PrivateCopy, create_private_folder, open_without_blocking};
pub(crate) use module::{Module, Prepared, Resources, Tracking};
pub(crate) use process::{ForkLock, Global, is_exiting, set_thread_name, spawn, trusted_variable};

pub(crate) const FORMAT: crate::format::Format = crate::format::Format::Pe;
pub(crate) const REASON_TO_STAY_MAPPED: Option<&str> = None;
