//! The threads that run destructors and close libraries, so that no caller has to.

pub(crate) use objsys_loader::workers::{contain, run};
