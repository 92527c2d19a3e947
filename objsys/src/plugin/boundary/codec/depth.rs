//! Stops a deeply nested value before it overflows the stack.

use super::error::Error;

/// Each struct, variant, collection, `Some` and newtype is one level.
const MAX_LEVELS: usize = 4096;
/// Half of what Rust gives a new thread. A level's frames can be of any size, so counting levels
/// is not enough.
const MAX_STACK: usize = 1 << 20;
/// The stack is not measured in the first levels. That spares ordinary values the cost, and a false
/// alarm under a sanitizer that keeps local variables on the heap.
const UNMEASURED_LEVELS: usize = 16;

/// The levels that serde may put in its buffer. It recurses through them a second time, with larger
/// frames, where nothing can measure the stack.
pub const MAX_BUFFERED_LEVELS: usize = if cfg!(debug_assertions) { 128 } else { 512 };

pub struct Depth {
    levels: usize,
    stack_start: usize,
}

impl Depth {
    #[inline]
    pub fn new() -> Self {
        Self { levels: 0, stack_start: stack_position() }
    }

    #[inline]
    pub fn enter(&mut self) -> Result<(), Error> {
        self.levels += 1;
        if self.levels > UNMEASURED_LEVELS { self.check() } else { Ok(()) }
    }

    #[inline]
    pub fn leave(&mut self) {
        self.levels -= 1;
    }

    #[inline(never)]
    fn check(&self) -> Result<(), Error> {
        if self.levels > MAX_LEVELS {
            return Err(over_limit(MAX_LEVELS));
        }
        if self.stack_start.abs_diff(stack_position()) > MAX_STACK {
            return Err(Error::too_deep(format_args!(
                "the value is nested too deeply: a depth of {} levels takes more than the limit \
                 of 1 MiB of stack; keep a long chain in a `Vec`",
                self.levels
            )));
        }
        Ok(())
    }
}

pub fn over_limit(levels: usize) -> Error {
    Error::too_deep(format_args!(
        "the value is nested too deeply: the limit is a depth of {levels} levels; keep a long \
         chain in a `Vec`"
    ))
}

#[inline(always)]
fn stack_position() -> usize {
    let local = 0_u8;
    (&raw const local).addr()
}
