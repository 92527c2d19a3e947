//! Two generations for each CPU, and the table that says which of them is current.

use std::fmt;
use std::ptr;

use crossbeam_utils::CachePadded;

use super::generation::Generation;
use super::guard::ReadSide;
use crate::flaw::Flaws;
use crate::sync::atomic::AtomicPtr;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sys::{self, Rseq};

/// How a domain counts its guards. Both paths give the same guarantees.
///
/// ```
/// use generations::{Domain, Path};
///
/// assert_eq!(Domain::builder().portable(true).build().path(), Path::Portable);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Path {
    /// Restartable sequences and `membarrier`: no locked instruction and no fence for readers.
    ///
    /// It needs Linux with glibc 2.35 on x86-64 or aarch64. This crate must be linked into the main
    /// program, or into a library that may be [pinned](crate::Builder::pin_library).
    Tuned,
    /// One atomic addition to enter and one to leave, on per-CPU counters.
    Portable,
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Tuned => "tuned",
            Self::Portable => "portable",
        })
    }
}

/// Unused entries at each end of the table, which keep other allocations off its cache lines.
const MARGIN: usize = if cfg!(loom) { 0 } else { 128 / size_of::<usize>() };

pub(crate) struct Counters {
    slots: Vec<CachePadded<[Generation; 2]>>,
    /// Each CPU's current generation. The table is dense and separate from the counters, so that a
    /// reader can index it in one instruction. Only the token's carrier writes to it. A reader can
    /// safely join either generation at any time, so accesses to the table need no ordering.
    current: Vec<AtomicPtr<Generation>>,
    rseq: Option<Rseq>,
    path: Path,
}

/// Returns whether the tuned path can be used: `membarrier` must work, and this code must stay
/// mapped until the process ends.
fn prepare_tuned_path(pin: Option<fn() -> bool>) -> bool {
    if sys::in_main_program() {
        return sys::register_barrier();
    }
    // Pinning cannot be undone, so it comes last.
    pin.is_some_and(|pin| sys::register_barrier() && pin())
}

impl Counters {
    /// `pin` is [`sys::pin_library`] if the user allows pinning, and otherwise `None`.
    pub(crate) fn new(cpus: usize, portable: bool, pin: Option<fn() -> bool>) -> Self {
        let rseq = Rseq::find();
        let tuned = !portable && rseq.is_some() && prepare_tuned_path(pin);
        let cpus = cpus.clamp(1, sys::MAX_CPUS) as u16;
        let slots: Vec<CachePadded<[Generation; 2]>> =
            (0..cpus).map(|cpu| [Generation::new(cpu), Generation::new(cpu)].into()).collect();
        let margin = || (0..MARGIN).map(|_| ptr::null_mut());
        let first = slots.iter().map(|slot| ptr::from_ref(&slot[0]).cast_mut());
        let current = margin().chain(first).chain(margin()).map(AtomicPtr::new).collect();
        let path = if tuned { Path::Tuned } else { Path::Portable };
        Self { slots, current, rseq, path }
    }

    pub(crate) fn path(&self) -> Path {
        self.path
    }

    pub(crate) fn cpus(&self) -> usize {
        self.slots.len()
    }

    /// # Safety
    ///
    /// The result and its clones must not be used after `self` is dropped.
    pub(crate) unsafe fn read_side(&self) -> ReadSide {
        let tuned = self.rseq.filter(|_| self.path == Path::Tuned);
        // SAFETY: the path is tuned only if this code stays mapped. `new` and `advance` list only
        // each CPU's own generations, which never move. The caller vouches for the lifetime.
        unsafe { ReadSide::new(&self.current[MARGIN..][..self.cpus()], tuned, self.rseq) }
    }

    /// Advances `cpu`, whose sequence number is `sequence`: if its older generation is empty, that
    /// generation becomes the current one. Otherwise the error is the number of guards that are
    /// open in the older generation.
    pub(crate) fn advance(&self, cpu: usize, sequence: u64, flaws: Flaws) -> Result<(), u64> {
        let older = &self.slots[cpu][(sequence + 1) as usize % 2];
        match older.open_guards(flaws) {
            0 => self.current[MARGIN + cpu].store(ptr::from_ref(older).cast_mut(), Relaxed),
            open => return Err(open),
        }
        Ok(())
    }

    /// See [`Generation::ask_to_yield`].
    pub(crate) fn ask_to_yield(&self, cpu: usize, until: Option<u64>) {
        for generation in self.slots[cpu].iter() {
            generation.ask_to_yield(until);
        }
    }
}
