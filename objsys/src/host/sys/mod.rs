//! Every call into the kernel and the C library.

pub(crate) mod dl;
pub(crate) mod file;
pub(crate) mod fork;
pub(crate) mod process;
pub(crate) mod thread;
