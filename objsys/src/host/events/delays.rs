//! What a swap cost its callers.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use serde::Serialize;

/// How a swap delayed calls, whether short, blocking or async.
///
/// [`SwapReport::delays`](crate::SwapReport::delays) gives these figures for a swap that succeeded,
/// and [`Error::delays`](crate::Error::delays) gives them for a swap that failed.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let delays = registry.swap("clock", fixed(2))?.delays;
/// assert_eq!(delays.to_string(), "no call was delayed");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Delays {
    /// How many calls had to wait.
    pub calls: u64,
    /// The longest time that any one of those calls waited.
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
