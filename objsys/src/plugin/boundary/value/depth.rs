//! Limits the depth of a recursive value, since copying one uses the stack.

use std::cell::Cell;

use super::rules::is_recursive;
use super::{Failure, Scope, Value};

/// How many recursive structs and enums may lie inside one another.
const MAX_LEVELS: u32 = 4096;
/// How much stack those levels may take. A Rust thread has 2 MiB by default.
const MAX_STACK: usize = 768 << 10;

/// How far a scope is into a recursive value.
#[derive(Default)]
pub struct Depth {
    levels: Cell<u32>,
    /// An address in the frame of the first level.
    first_frame: Cell<usize>,
}

/// Counts as one level until it is dropped.
pub struct Level<'a>(&'a Depth);

impl<'a> Level<'a> {
    /// Begins to copy a `T`. It costs nothing unless `T` is recursive.
    #[inline(always)]
    #[allow(long_running_const_eval)]
    pub fn enter<T: Value>(scope: &'a Scope) -> Result<Option<Self>, Failure> {
        if const { is_recursive(T::TYPE) } { scope.depth.descend().map(Some) } else { Ok(None) }
    }
}

impl Depth {
    fn descend(&self) -> Result<Level<'_>, Failure> {
        let levels = self.levels.get();
        let frame = (&raw const levels).addr();
        if levels == 0 {
            self.first_frame.set(frame);
        } else if levels == MAX_LEVELS || frame.abs_diff(self.first_frame.get()) > MAX_STACK {
            return Err(too_deep(levels));
        }
        self.levels.set(levels + 1);
        Ok(Level(self))
    }
}

impl Drop for Level<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.levels.set(self.0.levels.get() - 1);
    }
}

#[cold]
fn too_deep(levels: u32) -> Failure {
    Failure::too_deep(format!(
        "a recursive value is too deep: it goes past a depth of {levels}, and the limit is \
         {MAX_LEVELS} levels or {} KiB of stack; keep its nodes in a `Vec`",
        MAX_STACK >> 10
    ))
}
