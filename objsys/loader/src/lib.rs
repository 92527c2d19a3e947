#![doc = include_str!("../README.md")]
//!
//! # A library's life
//!
//! A [`Snapshot`] is a checked copy of a file, which you can examine before any of its code runs.
//! Loading the snapshot gives a [`Library`]. When the last clone of the `Library` is dropped, the
//! library *retires*, on a background thread:
//!
//! 1. Once no [object hold](HoldKind::Object) is left, the [`stop` hook](Library::set_hooks) runs.
//! 2. Once the library's threads have ended and no other hold is left, the `cleanup` hook runs.
//! 3. The thread-locals that the library left in live threads are destroyed.
//! 4. The library is closed, and the system is asked whether it is really gone.
//!
//! A [`LibraryStatus`] tells you how far retirement has got, what it is waiting for, and in the end
//! what the library has [left behind](LeftBehind).

// Each module that needs `unsafe` says so where it is declared.
#![deny(unsafe_code)]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc)]

mod copy;
#[allow(dead_code, unused_imports, reason = "only the back end for glibc uses all of it")]
mod elf;
mod error;
mod format;
mod hazard;
#[allow(dead_code, reason = "a back end that tracks nothing uses only part of it")]
mod image;
#[expect(unsafe_code, reason = "it runs a library's code")]
mod library;
mod macho;
mod named;
mod options;
#[cfg_attr(not(windows), allow(dead_code, unused_imports, reason = "only Windows loads it"))]
mod pe;
#[expect(unsafe_code, reason = "it decides when code may be unmapped")]
mod retire;
mod snapshot;
mod status;
#[expect(unsafe_code, reason = "it calls the operating system")]
mod sys;
pub mod workers;

pub use error::{Error, ErrorKind};
pub use hazard::Hazard;
pub use image::{Hold, HoldKind};
pub use library::{Library, Symbol};
pub use options::LoadOptions;
pub use snapshot::Snapshot;
pub use status::{Holder, LeftBehind, LibraryStatus, State};
