//! Windows.

#[cfg(feature = "watch")]
pub(crate) mod file;
#[cfg(feature = "stress")]
pub(crate) mod memory;
pub(crate) mod thread;
