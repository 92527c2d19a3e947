//! The tools on top of the host.

mod header;
mod inspection;
pub mod interpose;
#[cfg(feature = "stress")]
pub mod stress;
#[cfg(feature = "watch")]
pub mod watch;

/// What this module adds to the crate's root.
pub(crate) mod exports {
    pub use super::header::{C_INCLUDES, HeaderError, c_header};
    pub use super::inspection::{Inspection, Replacement};
    pub use super::*;
}
