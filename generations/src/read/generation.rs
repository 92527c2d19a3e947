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
    /// Only restartable sequences on this generation's CPU write the two local counters. On
    /// processors that reorder stores, an exit subtracts from `local_entries`, and `local_exits`
    /// stays zero.
    local_entries: AtomicU64,
    local_exits: AtomicU64,
    /// Any CPU may write the two shared counters, atomically. They count guards on the portable
    /// path, and guards that have migrated to another CPU.
    shared_entries: AtomicU64,
    shared_exits: AtomicU64,
    /// The number of this generation's CPU, perhaps with the `YIELD` bit. A leaving guard compares
    /// this with its own CPU's number, and that one comparison detects both a migration and a
    /// request to yield.
    owner: AtomicU32,
    /// When the request to yield expires, on the clock of [`sys::now`].
    yield_until: AtomicU64,
}

impl Generation {
    pub(super) fn new(cpu: u16) -> Self {
        Self { owner: AtomicU32::new(cpu.into()), ..Self::default() }
    }

    /// Counts an entry in this CPU's current generation, and returns that generation. Barrier A, in
    /// `Token::begin_round`, orders the entry.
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

    /// Counts an exit from any CPU. Barrier B in `Token::carry` orders the exit, or on the portable
    /// path barrier B' in `open_guards`.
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

    /// Yields the CPU, so that a reader that was preempted inside its guard can run.
    ///
    /// `extern "C"` tells callers in other crates that this cannot unwind.
    #[cold]
    #[inline(never)]
    extern "C" fn give_way(&self) {
        // Readers check the expiry themselves, because the thread that made the request may be
        // stopped, or may not have survived a fork.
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
        // The exits are read first. Then the entry of every exit that is counted here is counted
        // too. In the other order, a guard that came and went between the loads could hide a guard
        // that is still open.
        //
        // Barrier B': Acquire pairs with the Release in `leave`.
        let closing = if flaws.has(Flaw::NoClosingBarrier) { Relaxed } else { Acquire };
        let exits = self.local_exits.load(closing).wrapping_add(self.shared_exits.load(closing));

        // On some processors `local_entries` also counts exits, so it is read after the exits and
        // before the shared entries. Acquire pairs with the fence that follows an atomic entry in
        // `Rseq::count_in`.
        let local_entries = self.local_entries.load(Acquire);

        // Barrier A': a read-modify-write, whose Release pairs with `join_atomically`. If the
        // reader's addition comes first, it is counted here. If it comes second, the reader sees
        // everything that happened before the round. So readers need no fence, on any architecture.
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
