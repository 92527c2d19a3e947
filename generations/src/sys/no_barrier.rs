//! The heavy barrier of every system that has only the portable path.

pub(crate) fn register_barrier() -> bool {
    false
}

#[must_use]
pub(crate) fn barrier_on_every_cpu() -> bool {
    false
}
