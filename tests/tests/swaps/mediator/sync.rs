//! What the gate is built from, in loom's versions.

use std::time::Duration;

pub use loom::sync::{Condvar, Mutex, MutexGuard};
pub use loom::thread::yield_now;

pub use crate::weakened::AtomicU64;

/// Real time must not steer the model, and the yielding only delays a wait.
pub const YIELDING: Duration = Duration::ZERO;
