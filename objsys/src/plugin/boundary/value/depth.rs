//! Limits the depth of a recursive value, because copying one uses the stack.

use super::rules::is_recursive;
use super::{Failure, Scope, Value};
use crate::plugin::boundary::depth;

/// Each recursive struct or enum is one level. With the codec's share, the stack that the levels
/// may take stays below the 2 MiB that Rust gives a new thread.
pub type Depth = depth::Depth<768, 0>;

/// Counts as one level until it is dropped.
pub struct Level<'a>(&'a Depth);

impl<'a> Level<'a> {
    /// Begins to copy a `T`. It costs nothing unless `T` is recursive.
    #[inline(always)]
    #[allow(long_running_const_eval)]
    pub fn enter<T: Value>(scope: &'a Scope) -> Result<Option<Self>, Failure> {
        if const { is_recursive(T::TYPE) } {
            Self::descend(&scope.depth).map(Some)
        } else {
            Ok(None)
        }
    }

    fn descend(depth: &'a Depth) -> Result<Self, Failure> {
        depth.enter().map_err(Failure::too_deep)?;
        Ok(Self(depth))
    }
}

impl Drop for Level<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.leave();
    }
}
