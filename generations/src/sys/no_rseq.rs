//! The `Rseq` of every target that has only the portable path.

use crate::sync::atomic::AtomicPtr;

/// Has no values, so every branch that needs one is compiled away.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Rseq {}

impl Rseq {
    pub(crate) fn find() -> Option<Self> {
        None
    }

    pub(crate) fn can_count(self) -> bool {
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

    pub(crate) unsafe fn count_if_owner<T, const LOCAL: usize, const OWNER: usize>(
        self,
        _: &T,
    ) -> bool {
        match self {}
    }
}
