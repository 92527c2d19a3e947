//! What the back ends for Unix systems have in common.

pub(super) mod dl;
pub(super) mod file;
pub(super) mod fork;
pub(super) mod process;
pub(super) mod thread;
