//! Stops the recursion through a deeply nested value before it overflows the stack.

use std::cell::Cell;
use std::fmt::{self, Display, Formatter};

const MAX_LEVELS: usize = 4096;

/// How far a recursion has descended into a value.
///
/// A level's frames can be of any size, so counting levels is not enough. The recursion may also use
/// no more than `STACK_KIB` of stack. The stack is not measured in the first `UNMEASURED` levels.
///
/// The stack is measured from where `new` was called, or from the first level if `UNMEASURED` is
/// zero. Only in that case can `default` be used.
#[derive(Default)]
pub struct Depth<const STACK_KIB: usize, const UNMEASURED: usize> {
    levels: Cell<usize>,
    stack_start: Cell<usize>,
}

impl<const STACK_KIB: usize, const UNMEASURED: usize> Depth<STACK_KIB, UNMEASURED> {
    #[inline]
    pub fn new() -> Self {
        Self { levels: Cell::new(0), stack_start: Cell::new(stack_position()) }
    }

    #[inline]
    pub fn enter(&self) -> Result<(), TooDeep> {
        let levels = self.levels.get();
        if levels >= UNMEASURED {
            self.check(levels)?;
        }
        self.levels.set(levels + 1);
        Ok(())
    }

    #[inline]
    pub fn leave(&self) {
        self.levels.set(self.levels.get() - 1);
    }

    #[inline(never)]
    fn check(&self, levels: usize) -> Result<(), TooDeep> {
        if levels == 0 {
            self.stack_start.set(stack_position());
        } else if levels == MAX_LEVELS
            || self.stack_start.get().abs_diff(stack_position()) > STACK_KIB << 10
        {
            return Err(TooDeep::Recursion { levels: levels as u16, stack_kib: STACK_KIB as u16 });
        }
        Ok(())
    }
}

#[inline(always)]
fn stack_position() -> usize {
    let local = 0_u8;
    (&raw const local).addr()
}

/// The limit that a value has reached. It is small, since each level's frame has room for one.
#[derive(Clone, Copy)]
pub enum TooDeep {
    /// A [`Depth`] with this much stack could not descend below `levels`.
    Recursion { levels: u16, stack_kib: u16 },
    /// A lower limit of this many levels.
    Levels(u16),
}

impl Display for TooDeep {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("the value is nested too deeply: ")?;
        match self {
            Self::Levels(limit) => write!(f, "the limit is a depth of {limit} levels")?,
            Self::Recursion { levels, stack_kib } => write!(
                f,
                "it goes past a depth of {levels}, and the limit is {MAX_LEVELS} levels or \
                 {stack_kib} KiB of stack"
            )?,
        }
        f.write_str("; keep a long chain in a `Vec`")
    }
}
