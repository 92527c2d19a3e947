//! One generation: a cache line that counts the guards which joined it and which left it.

use std::mem::offset_of;

use crate::flaw::{Flaw, Flaws};
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64};
use crate::sync::thread;
use crate::sys::{self, Rseq};

/// Set in `owner` to ask for yielding. No CPU's number has this bit.
const YIELD: u32 = 1 << 30;

#[derive(Default)]
#[repr(C, align(64))]
pub(super) struct Generation {
    /// These two are written only by restartable sequences on this generation's CPU. Where
    /// stores can pass each other, an exit subtracts from the first, and the second stays zero.
    local_entries: AtomicU64,
    local_exits: AtomicU64,
    /// These two are written atomically from anywhere: the portable path, and migrated guards.
    shared_entries: AtomicU64,
    shared_exits: AtomicU64,
    /// This generation's CPU, and perhaps `YIELD`. So the one comparison that a leaving guard
    /// makes catches both migration and a request to yield.
    owner: AtomicU32,
    /// When the request to yield lapses, by [`sys::now`].
    yield_until: AtomicU64,
}

impl Generation {
    pub(super) fn new(cpu: u16) -> Self {
        Self { owner: AtomicU32::new(cpu.into()), ..Self::default() }
    }

    /// Counts an entry in this CPU's current generation, and returns it. Barrier A orders it.
    ///
    /// # Safety
    ///
    /// This code stays mapped as [`Rseq`] requires. For each CPU below `cpus`, which is not zero,
    /// `current` points to a generation that was made for that CPU and lives for `'a`.
    #[inline(always)]
    pub(super) unsafe fn join_current<'a>(
        rseq: Rseq,
        current: *const AtomicPtr<Self>,
        cpus: u32,
    ) -> &'a Self {
        const LOCAL: usize = offset_of!(Generation, local_entries);
        const SHARED: usize = offset_of!(Generation, shared_entries);
        // SAFETY: by the contract above, and only sequences write `local_entries`.
        unsafe { &*rseq.count_in::<Self, LOCAL, SHARED>(current, cpus) }
    }

    /// Counts an entry from any CPU.
    #[inline(always)]
    pub(super) fn join_atomically(&self) {
        // Acquire pairs with barrier A' in `open_guards`.
        self.shared_entries.fetch_add(1, Acquire);
    }

    /// Counts an exit from any CPU. Barrier B or B' orders it.
    ///
    /// # Safety
    ///
    /// If `tuned` is given, this code stays mapped as [`Rseq`] requires.
    #[inline(always)]
    pub(super) unsafe fn leave(&self, tuned: Option<Rseq>) {
        const ENTRIES: usize = offset_of!(Generation, local_entries);
        const EXITS: usize = offset_of!(Generation, local_exits);
        const OWNER: usize = offset_of!(Generation, owner);
        if let Some(rseq) = tuned
            // SAFETY: only sequences write the local counters, and only `YIELD` changes in `owner`.
            && unsafe { rseq.count_out::<Self, ENTRIES, EXITS, OWNER>(self) }
        {
            return;
        }
        std::hint::cold_path();
        // Release pairs with barrier B' in `open_guards`.
        self.shared_exits.fetch_add(1, Release);
        if self.owner.load(Relaxed) & YIELD != 0 {
            self.give_way();
        }
    }

    /// Lets a reader that was preempted inside its guard have the CPU.
    ///
    /// `extern "C"` tells callers in other crates that this cannot unwind.
    #[cold]
    #[inline(never)]
    extern "C" fn give_way(&self) {
        // Readers enforce the bound themselves: the waiter may be stopped, or lost in a fork.
        if sys::now() < self.yield_until.load(Relaxed) {
            thread::yield_now();
        } else {
            self.ask_to_yield(None);
        }
    }

    /// Asks guards to yield as they leave, until the given time; or withdraws the request.
    ///
    /// This affects only how soon a round ends, so nothing here needs an ordering.
    pub(super) fn ask_to_yield(&self, until: Option<u64>) {
        let owner = self.owner.load(Relaxed);
        if until.is_some() != (owner & YIELD != 0) {
            self.yield_until.store(until.unwrap_or(0), Relaxed);
            self.owner.store(owner ^ YIELD, Relaxed);
        }
    }

    /// An upper bound on the guards that joined before the call and have not left.
    pub(super) fn open_guards(&self, flaws: Flaws) -> u64 {
        // Exits come first. Then each exit that is seen has its entry seen too, and a guard that
        // comes and goes between the loads cannot cancel one that stays.
        //
        // Barrier B': Acquire pairs with the Release in `leave`.
        let closing = if flaws.has(Flaw::NoClosingBarrier) { Relaxed } else { Acquire };
        let exits = self.local_exits.load(closing).wrapping_add(self.shared_exits.load(closing));

        // This counter may include exits too, so it comes between the others. Acquire pairs with
        // the fence that follows an atomic entry in `Rseq::count_in`.
        let local_entries = self.local_entries.load(Acquire);

        // Barrier A': a read-modify-write, whose Release pairs with `join_atomically`. If the
        // reader's addition is first, it is counted here. If it is second, the reader sees all
        // that preceded the round. So readers need no fence, on any architecture.
        let shared_entries = if flaws.has(Flaw::NoOpeningBarrier) {
            self.shared_entries.load(Acquire)
        } else {
            self.shared_entries.fetch_add(0, AcqRel)
        };
        local_entries.wrapping_add(shared_entries).wrapping_sub(exits)
    }
}

#[cfg(not(loom))]
#[test]
fn a_leaving_guard_withdraws_a_request_to_yield_that_has_lapsed() {
    let generation = Generation::new(3);
    for (until, owner) in [(u64::MAX, 3 | YIELD), (sys::now(), 3)] {
        generation.ask_to_yield(None);
        generation.ask_to_yield(Some(until));
        generation.join_atomically();
        // SAFETY: no rseq is given.
        unsafe { generation.leave(None) };
        assert_eq!(generation.owner.load(Relaxed), owner);
    }
}

#[cfg(not(loom))]
#[test]
fn the_layout_is_the_one_that_entrances_expect() {
    let local = [offset_of!(Generation, local_entries), offset_of!(Generation, local_exits)];
    let shared = [offset_of!(Generation, shared_entries), offset_of!(Generation, shared_exits)];
    let yielding = [offset_of!(Generation, owner), offset_of!(Generation, yield_until)];
    assert_eq!(
        (super::Entrance::LAYOUT, local, shared, yielding, YIELD),
        (1, [0, 8], [16, 24], [32, 40], 1 << 30)
    );
}
