//! Loads libraries from private snapshots, and unmaps them once nothing can run their code.
//!
//! A [`Snapshot`] is a checked copy of a file. Loading it rewrites the copy, so that the library's
//! calls to start threads and register destructors come to [`imports`]. That is how the loader
//! knows all that would outlive the library's [`image`], and [`retire`] deals with each in turn.
//! The loader knows nothing of the ABI.

mod copy;
mod dependencies;
mod elf;
mod error;
mod hazard;
mod image;
mod imports;
mod library;
mod locals;
mod residency;
mod retire;
mod signals;
mod snapshot;
#[cfg(test)]
mod tests;

pub use error::{OpenError, OpenErrorKind};
pub use hazard::Hazard;
pub(crate) use image::{HoldKind, LibraryHold, LoadOptions, hold};
pub(crate) use library::Library;
pub use residency::Holder;
pub(crate) use residency::{LibraryStatus, Mapping};
pub(crate) use snapshot::Snapshot;
