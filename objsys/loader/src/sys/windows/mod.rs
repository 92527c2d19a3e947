//! The back end for Windows.
//!
//! The checked bytes are written to a [private file](source), which Windows loads. After Windows
//! has mapped the library, and before any of its code runs, objsys [edits it in memory](arrival).
//! The edits do two things:
//!
//! - The library's calls that start threads or use thread-locals go to the functions in
//!   [`imports`], which record them.
//! - When a thread starts or ends, Windows calls [`events`] first, which tells the library.

mod arrival;
mod blocks;
mod dependencies;
mod directory;
mod dll;
mod events;
mod file;
mod imports;
pub(crate) mod locals;
mod module;
mod process;
mod slots;
mod source;
mod waiter;

pub(crate) use super::heap_copy::PrivateCopy;
pub(crate) use file::{create_private_folder, open_without_blocking};
pub(crate) use module::{Module, Prepared, Resources, Tracking};
pub(crate) use process::{ForkLock, Global, is_exiting, set_thread_name, spawn, trusted_variable};

pub(crate) const FORMAT: crate::format::Format = crate::format::Format::Pe;
pub(crate) const REASON_TO_STAY_MAPPED: Option<&str> = None;
