//! What a swap cost its callers.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use serde::Serialize;

/// How a swap delayed calls, whether short, blocking or async.
///
/// A [`SwapReport`](crate::SwapReport) has them for a swap that succeeded, and
/// [`Error::delays`](crate::Error::delays) for one that failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Delays {
    /// How many calls had to wait.
    pub calls: u64,
    /// The longest that one of them waited, until the swap let it go on.
    pub longest: Duration,
}

impl Delays {
    pub(crate) fn add(&mut self, other: Self) {
        self.calls += other.calls;
        self.longest = self.longest.max(other.longest);
    }
}

impl Display for Delays {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self { calls: 0, .. } => f.write_str("no call was delayed"),
            Self { calls: 1, longest } => write!(f, "1 call was delayed, for {longest:.1?}"),
            Self { calls, longest } => {
                write!(f, "{calls} calls were delayed, for up to {longest:.1?}")
            }
        }
    }
}
