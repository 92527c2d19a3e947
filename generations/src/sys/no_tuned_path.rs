//! Replaces `linux/tuned` on every target that has only the portable path.

use crate::sync::atomic::AtomicPtr;

/// This type has no values, so the compiler removes every branch that needs one.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Rseq {}

impl Rseq {
    pub(crate) fn find() -> Option<Self> {
        None
    }

    pub(crate) fn offset(self) -> i32 {
        match self {}
    }

    pub(crate) unsafe fn from_offset(_: i32) -> Option<Self> {
        None
    }

    pub(crate) fn forget_sequence(self) {
        match self {}
    }

    pub(crate) fn cpu(self) -> usize {
        match self {}
    }

    pub(crate) unsafe fn count_in<T, const LOCAL: usize, const SHARED: usize>(
        self,
        _: *const AtomicPtr<T>,
        _: u32,
    ) -> *const T {
        match self {}
    }

    pub(crate) unsafe fn count_out<
        T,
        const ENTRIES: usize,
        const EXITS: usize,
        const OWNER: usize,
    >(
        self,
        _: &T,
    ) -> bool {
        match self {}
    }
}

pub(crate) fn register_barrier() -> bool {
    false
}

pub(crate) fn barrier_on_every_cpu() -> bool {
    false
}

pub(crate) fn in_main_program() -> bool {
    false
}

pub(crate) fn pin_library() -> bool {
    false
}
