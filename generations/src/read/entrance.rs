//! Entering a tuned domain, and reading the CPU's number, from a library that may be unmapped.

use std::marker::PhantomData;
use std::ptr::NonNull;

use super::generation::Generation;
use crate::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use crate::sys::Rseq;

/// A copy of a tuned domain's read side. With it, another copy of this crate, such as one in a
/// plugin, can enter the domain.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Entrance {
    pub(super) current: NonNull<AtomicPtr<Generation>>,
    pub(super) cpus: u32,
    /// From [`Rseq::offset`].
    pub(super) offset: i32,
}

// SAFETY: an entrance acts as a shared reference to atomics, and through them to `Generation`s.
unsafe impl Send for Entrance {}
// SAFETY: as above.
unsafe impl Sync for Entrance {}

impl Entrance {
    /// Two copies of this crate can share an entrance if they agree on this number. Raise it
    /// whenever this struct, `Generation`, or the meaning of a counter changes.
    pub const LAYOUT: u32 = 1;

    /// Enters the domain. Dropping the result leaves the domain, and then clears the kernel's
    /// pointer to this code's restartable sequences, so that the code can be unmapped. The result
    /// cannot move to another thread.
    ///
    /// # Safety
    ///
    /// The entrance was made in this process with the same `LAYOUT`. Its domain stays alive, and
    /// the calling code stays mapped, until the result has been dropped. The result is not
    /// forgotten.
    #[inline(always)]
    pub unsafe fn enter(&self) -> impl Drop + use<'_> {
        // SAFETY: `of` took the offset from an `Rseq`, and the table from a live domain. The
        // result's drop calls `forget_sequence` while this code is still mapped.
        unsafe {
            let rseq = Rseq::from_offset(self.offset);
            let generation = match rseq {
                Some(rseq) => Generation::join_current(rseq, self.current.as_ptr(), self.cpus),
                // This copy of the crate has no sequences. Atomic counts are right on either path.
                None => {
                    let generation = &*self.current.as_ref().load(Relaxed);
                    generation.join_atomically();
                    generation
                }
            };
            Entered { generation, rseq, on_one_thread: PhantomData }
        }
    }
}

struct Entered<'domain> {
    generation: &'domain Generation,
    rseq: Option<Rseq>,
    on_one_thread: PhantomData<*const ()>,
}

impl Drop for Entered<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the domain is tuned, and `forget_sequence` is called next.
        unsafe { self.generation.leave(self.rseq) };
        if let Some(rseq) = self.rseq {
            rseq.forget_sequence();
        }
    }
}

/// Where the kernel keeps each thread's CPU number. Reading the number runs no restartable
/// sequence, so it is safe in a library that may be unmapped.
#[derive(Clone, Copy, Debug)]
pub struct CpuWord(Rseq);

impl CpuWord {
    /// `None` if the C library has not registered such a word.
    pub fn find() -> Option<Self> {
        Rseq::find().map(Self)
    }

    /// The word's offset from the thread pointer, for [`from_offset`](Self::from_offset). It is
    /// never zero.
    pub fn offset(self) -> i32 {
        self.0.offset()
    }

    /// `None` for zero, and on a target that has no tuned path.
    ///
    /// # Safety
    ///
    /// `offset` is zero, or came from [`offset`](Self::offset) in this process.
    #[inline(always)]
    pub unsafe fn from_offset(offset: i32) -> Option<Self> {
        // SAFETY: by the contract above.
        if offset == 0 { None } else { unsafe { Rseq::from_offset(offset) }.map(Self) }
    }

    /// This thread's CPU, or a number above `i32::MAX` if the thread is not registered.
    #[inline(always)]
    pub fn read(self) -> usize {
        self.0.cpu()
    }
}

#[cfg(all(not(loom), target_pointer_width = "64"))]
#[test]
fn the_layout_is_the_one_that_its_number_stands_for() {
    use std::mem::offset_of;
    let fields =
        [offset_of!(Entrance, current), offset_of!(Entrance, cpus), offset_of!(Entrance, offset)];
    assert_eq!((Entrance::LAYOUT, fields, size_of::<Entrance>()), (1, [0, 8, 12], 16));
}
