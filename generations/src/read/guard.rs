//! Entering a domain, and the guard that a reader gets.

use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::{fmt, hint};

use super::entrance::Entrance;
use super::generation::Generation;
use crate::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use crate::sys::{self, Rseq};

/// Everything that a reader needs to enter a domain. It is small enough to keep in each clone of
/// the domain.
#[derive(Clone)]
pub(crate) struct ReadSide {
    /// The table of each CPU's current generation. Its address also identifies the domain.
    current: NonNull<AtomicPtr<Generation>>,
    cpus: u32,
    /// `None` on the portable path.
    tuned: Option<Rseq>,
    /// Even the portable path reads its CPU number from here, if it can.
    rseq: Option<Rseq>,
}

// SAFETY: a `ReadSide` acts as a shared reference to atomics, and through them to `Generation`s.
unsafe impl Send for ReadSide {}
// SAFETY: as above.
unsafe impl Sync for ReadSide {}

impl ReadSide {
    /// # Safety
    ///
    /// As long as the result or a clone of it is in use, `current` lives, is not empty, and points
    /// for each CPU to a live generation of that CPU. If `tuned` is given, this code stays
    /// mapped for good.
    pub(super) unsafe fn new(
        current: &[AtomicPtr<Generation>],
        tuned: Option<Rseq>,
        rseq: Option<Rseq>,
    ) -> Self {
        Self { current: NonNull::from(current).cast(), cpus: current.len() as u32, tuned, rseq }
    }

    /// Joins the current generation of this thread's CPU.
    #[inline(always)]
    pub(crate) fn enter(&self) -> Guard<'_> {
        let Self { current, cpus, tuned, .. } = *self;
        let generation = match tuned {
            // SAFETY: by the contract of `new`.
            Some(rseq) => unsafe { Generation::join_current(rseq, current.as_ptr(), cpus) },
            None => {
                hint::cold_path();
                self.join_atomically()
            }
        };
        Guard { generation, tuned, domain: current.addr().get(), read_side: self }
    }

    #[inline(always)]
    pub(crate) fn is_tuned(&self) -> bool {
        self.tuned.is_some()
    }

    pub(crate) fn entrance(&self) -> Option<Entrance> {
        self.tuned.map(|rseq| Entrance {
            current: self.current,
            cpus: self.cpus,
            offset: rseq.offset(),
        })
    }

    #[inline(always)]
    fn join_atomically(&self) -> &Generation {
        // SAFETY: by the contract of `new`, and `slot` is in range.
        let generation = unsafe { &*self.current.add(self.slot()).as_ref().load(Relaxed) };
        generation.join_atomically();
        generation
    }

    /// Returns an index below the number of CPUs. It is the CPU that this thread was on a moment
    /// ago, if that is in range.
    #[inline(always)]
    pub(crate) fn slot(&self) -> usize {
        let cpus = self.cpus as usize;
        match self.rseq.map(Rseq::cpu) {
            Some(cpu) if cpu < cpus => cpu,
            _ => slot_without_rseq(cpus),
        }
    }

    /// Panics unless `guard` came from this `ReadSide` or a clone of it.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn check(&self, guard: &Guard<'_>) {
        if guard.domain != self.current.addr().get() {
            wrong_domain();
        }
    }
}

/// `extern "C"` tells callers in other crates that this cannot unwind.
#[cold]
#[inline(never)]
extern "C" fn slot_without_rseq(cpus: usize) -> usize {
    match sys::current_cpu() {
        cpu if cpu < cpus => cpu,
        cpu => cpu % cpus,
    }
}

#[cold]
#[inline(never)]
#[track_caller]
fn wrong_domain() -> ! {
    panic!("the guard belongs to another domain")
}

/// Keeps every value that is read through it alive, from [`Domain::enter`](crate::Domain::enter)
/// until the guard is dropped.
///
/// Guards nest, end in any order, and may sleep or move to another thread. Entering and leaving
/// take no lock, allocate nothing and use no thread-local, so they work in a signal handler and
/// in a thread-local's destructor.
///
/// Grace periods wait for every open guard, so drop a guard soon or [`renew`](Self::renew) it.
/// Forgetting a guard is safe, but then no later grace period of its domain ever ends.
///
/// ```
/// let domain = generations::Domain::new();
/// let rate = generations::Cell::new(&domain, 2);
/// let guard = domain.enter();
/// let old = rate.read(&guard);
/// rate.replace(3);
/// assert_eq!((*old, *rate.read(&guard)), (2, 3));
/// ```
#[must_use = "a guard protects nothing once it is dropped"]
pub struct Guard<'domain> {
    generation: &'domain Generation,
    read_side: &'domain ReadSide,
    /// `tuned` and `domain` are copied from `read_side` on entry. Most of a guard's cost is in
    /// loads, and the copies save loading these again.
    tuned: Option<Rseq>,
    domain: usize,
}

impl Guard<'_> {
    /// Leaves and enters again, so that grace periods which waited for this guard can end.
    ///
    /// A loop can keep one guard for many operations, and renew it now and then.
    ///
    /// ```
    /// let domain = generations::Domain::new();
    /// let rate = generations::Cell::new(&domain, 2);
    /// let (mut guard, mut total) = (domain.enter(), 0);
    /// for step in 1..=1000 {
    ///     total += rate.read(&guard);
    ///     if step % 100 == 0 {
    ///         guard.renew();
    ///     }
    /// }
    /// assert_eq!(total, 2000);
    /// ```
    #[inline]
    pub fn renew(&mut self) {
        // Leaving comes first because it may yield, which must not happen inside a guard.
        // SAFETY: `tuned` is the domain's. Nothing here unwinds, so the guard is not left twice.
        unsafe { self.generation.leave(self.tuned) };
        self.generation = ManuallyDrop::new(self.read_side.enter()).generation;
    }
}

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: `tuned` is the domain's.
        unsafe { self.generation.leave(self.tuned) };
    }
}

impl fmt::Debug for Guard<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").finish_non_exhaustive()
    }
}
