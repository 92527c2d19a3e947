//! Why a wait failed.

use std::fmt;

/// Why a wait ended before the event that it was waiting for. Nothing has been freed early.
///
/// ```
/// use generations::{Domain, WaitError};
///
/// let domain = Domain::new();
/// let _guard = domain.enter();
/// let outcome = domain.synchronize_timeout(std::time::Duration::ZERO);
/// assert_eq!(outcome, Err(WaitError::TimedOut));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WaitError {
    /// The timeout passed. The round goes on in the background.
    TimedOut,
    /// A deferred callback called [`barrier`](crate::Domain::barrier), and would wait for itself.
    InsideCallback,
    /// The domain was made before this process was forked. The guards of threads that did not
    /// survive the fork will never be dropped, and the domain cannot tell them from other guards.
    Forked,
    /// The kernel has begun to refuse `membarrier`, and also its substitute, `sched_setaffinity`.
    Refused,
}

impl fmt::Display for WaitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TimedOut => "timed out; a guard may still be open, perhaps on the waiting thread",
            Self::InsideCallback => "a deferred callback cannot wait for deferred callbacks",
            Self::Forked => {
                "the domain was inherited through fork, so its grace periods cannot end"
            }
            Self::Refused => {
                "the kernel refuses both membarrier and sched_setaffinity; use the portable path"
            }
        })
    }
}

impl std::error::Error for WaitError {}
