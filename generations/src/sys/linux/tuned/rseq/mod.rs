//! Restartable sequences, in the area that glibc 2.35 and later registers for each thread.
//!
//! Each processor has its own file, and all those files define the same functions. This file states
//! their contracts.

#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
mod processor;

use std::ffi::{CStr, c_uint};
use std::num::NonZeroI32;
use std::sync::atomic::AtomicPtr;

/// Offsets of two fields of the kernel's `struct rseq`.
const CPU_ID: usize = 4;
const RSEQ_CS: usize = 8;

/// The offset of each thread's `struct rseq` from its thread pointer.
///
/// That struct points to the descriptor of the last sequence that the thread ran. The kernel may
/// read the descriptor long after the sequence has ended, and kills the process if the descriptor
/// is no longer mapped. So code that runs a sequence must stay mapped for good, or until that
/// thread has called [`forget_sequence`](Self::forget_sequence).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rseq(NonZeroI32);

impl Rseq {
    /// Looks the symbols up at run time, so that the program also starts on an older libc.
    pub(crate) fn find() -> Option<Self> {
        fn symbol<T>(name: &CStr) -> *const T {
            // SAFETY: the name is a C string.
            unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) }.cast()
        }
        let (size, offset) = (symbol::<c_uint>(c"__rseq_size"), symbol::<isize>(c"__rseq_offset"));
        // SAFETY: glibc declares these two constants with these types.
        match unsafe { (size.as_ref(), offset.as_ref()) } {
            (Some(&size), Some(&offset)) if size as usize >= RSEQ_CS + 8 => {
                NonZeroI32::new(offset.try_into().ok()?).map(Self)
            }
            _ => None,
        }
    }

    pub(crate) fn offset(self) -> i32 {
        self.0.get()
    }

    /// Returns `None` only on targets that have no restartable sequences.
    ///
    /// # Safety
    ///
    /// `offset` came from [`offset`](Self::offset) in this process.
    #[inline(always)]
    pub(crate) unsafe fn from_offset(offset: i32) -> Option<Self> {
        // SAFETY: by the contract above.
        Some(Self(unsafe { NonZeroI32::new_unchecked(offset) }))
    }

    /// Clears this thread's pointer to its last descriptor, so that the kernel no longer reads it.
    #[inline(always)]
    pub(crate) fn forget_sequence(self) {
        processor::forget_sequence(self);
    }

    /// This thread's CPU, or a number above `i32::MAX` if the thread is not registered.
    #[inline(always)]
    pub(crate) fn cpu(self) -> usize {
        processor::cpu(self)
    }

    /// Counts an entry. This takes the current CPU's record from `table`, adds one to the counter
    /// at offset `LOCAL` with a plain store, and returns the record. If the kernel interrupts the
    /// sequence, or the thread has no CPU number below `len`, it instead adds one atomically to the
    /// counter at offset `SHARED` of some record, and returns that record.
    ///
    /// The sequence is never retried, so a debugger can step through it. The compiler moves no
    /// memory access across it.
    ///
    /// # Safety
    ///
    /// This code stays mapped as [`Rseq`] requires. `table` has `len` entries, at least one,
    /// pointing to records with an `AtomicU64` at both offsets. A record is listed for one CPU
    /// only, and only these sequences write its `LOCAL` counter.
    #[inline(always)]
    pub(crate) unsafe fn count_in<T, const LOCAL: usize, const SHARED: usize>(
        self,
        table: *const AtomicPtr<T>,
        len: u32,
    ) -> *const T {
        // SAFETY: the contract is the same.
        unsafe { processor::count_in::<T, LOCAL, SHARED>(self, table, len) }
    }

    /// Counts an exit with a plain store, if the thread is on the CPU named at offset `OWNER`.
    /// Otherwise, or if the kernel interrupts the attempt, does nothing and returns `false`. The
    /// compiler moves no access across it.
    ///
    /// It either adds one at `EXITS` or subtracts one at `ENTRIES`. Each processor uses the way
    /// that keeps other CPUs from seeing the exit before the entry that `count_in` counted.
    ///
    /// # Safety
    ///
    /// This code stays mapped as [`Rseq`] requires. The record has an `AtomicU64` at `ENTRIES` and
    /// at `EXITS`, which only these sequences write. It has an `AtomicU32` at `OWNER`, whose value
    /// is always either the number of one fixed CPU, or a number up to `i32::MAX` that no CPU has.
    #[inline(always)]
    pub(crate) unsafe fn count_out<
        T,
        const ENTRIES: usize,
        const EXITS: usize,
        const OWNER: usize,
    >(
        self,
        record: &T,
    ) -> bool {
        // SAFETY: the contract is the same.
        unsafe { processor::count_out::<T, ENTRIES, EXITS, OWNER>(self, record) }
    }
}
