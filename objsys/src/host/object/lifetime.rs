//! What keeps a version alive: references from slots and swaps, and holds from long calls.
//!
//! At first, both kinds are counted in one word, so that exactly one thread sees the last count go.
//! If many CPUs took holds in that word, its cache line would move back and forth between them. So
//! once two holds have overlapped, later holds are counted in a table that all versions share, in
//! the row of the caller's CPU. A version needs no memory of its own for that. If another version
//! is using the entry, the hold is counted in the word instead.
//!
//! A hold can be added only while a reference exists. So once the word falls to zero, the counts in
//! the table can only fall. They are then moved into the word, as Linux's `percpu_ref` does.
//!
//! `tests/tests/swaps/lifetime` compiles this same file, and checks it with loom.

use std::ops::Deref;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;

use super::sync::{AtomicU32, AtomicU64, fence};

/// The word has holds in its low half, and references in its high half.
const HOLD: u64 = 1;
const REFERENCE: u64 = 1 << 32;

/// An entry has a count in its low bits, then this flag, and a version's key in its high half. The
/// flag says that the holds have been added to the version's word. An entry with no count is free.
const MOVED: u64 = 1 << 31;
const COUNT: u64 = MOVED - 1;
const KEY_SHIFT: u32 = 32;

const COLUMNS: usize = 64;

/// A row of entries for each CPU. A version always uses the same column.
pub struct HoldTable {
    rows: Box<[CachePadded<[AtomicU64; COLUMNS]>]>,
    keys_made: AtomicU64,
}

/// A pointer to the table that is dereferenced lazily, so that a call which does not need the table
/// never touches it.
pub trait Table: Deref<Target = HoldTable> {}

impl<T: Deref<Target = HoldTable>> Table for T {}

/// One version's counts.
pub struct Lifetime {
    word: AtomicU64,
    /// The key that marks the version's entries in the table, or 0 while it uses none.
    key: AtomicU32,
}

/// Where a hold is counted: in an entry of the table, or else in the word.
#[derive(Clone, Copy)]
pub struct Counter<'table>(Option<&'table AtomicU64>);

impl HoldTable {
    pub fn new(cpus: usize) -> Self {
        let row = |_| CachePadded::new(std::array::from_fn(|_| AtomicU64::new(0)));
        Self { rows: (0..cpus).map(row).collect(), keys_made: AtomicU64::new(0) }
    }

    fn column(&self, key: u32) -> impl Iterator<Item = &AtomicU64> {
        let rows = if key == 0 { &[] } else { &*self.rows };
        rows.iter().map(move |row| &row[key as usize % COLUMNS])
    }

    #[inline]
    fn add(&self, key: u32, cpu: usize) -> Option<&AtomicU64> {
        let entry = &self.rows.get(cpu)?[key as usize % COLUMNS];
        let (old, owned) = (entry.load(Relaxed), u64::from(key) << KEY_SHIFT);
        let new = match old & COUNT {
            0 => owned + 1,
            count if count < COUNT && old - count == owned => old + 1,
            _ => return None,
        };
        // `Relaxed` is enough. The caller relies on some reference, and dropping that reference is
        // ordered after this.
        entry.compare_exchange(old, new, Relaxed, Relaxed).ok().map(|_| entry)
    }
}

/// How many holds of the version with `key` an entry has, other than those moved to the word.
fn count_in(entry: u64, key: u32) -> u64 {
    if entry & !COUNT == u64::from(key) << KEY_SHIFT { entry & COUNT } else { 0 }
}

impl Lifetime {
    /// The counts of a new version, which has one reference.
    pub fn new() -> Self {
        Self { word: AtomicU64::new(REFERENCE), key: AtomicU32::new(0) }
    }

    /// Adds a reference. The caller must have one already.
    pub fn add_reference(&self) {
        self.add(REFERENCE);
    }

    /// Adds a hold. Some reference must exist until this has returned.
    #[inline(always)]
    pub fn add_hold<'t>(&self, table: &'t impl Table, cpu: impl FnOnce() -> usize) -> Counter<'t> {
        let key = self.key.load(Relaxed);
        let entry = if key == 0 { None } else { table.add(key, cpu()) };
        if entry.is_none() && !self.add(HOLD).is_multiple_of(REFERENCE) && key == 0 {
            self.take_key(table);
        }
        Counter(entry)
    }

    /// Drops a reference, and returns whether it was the last count. If so, the caller sees
    /// everything that the owners of the other counts did.
    #[must_use]
    pub fn drop_reference(&self, table: &impl Table) -> bool {
        self.subtract(REFERENCE, table)
    }

    /// Like [`drop_reference`](Self::drop_reference), for a hold.
    #[inline]
    #[must_use]
    pub fn drop_hold(&self, Counter(entry): Counter<'_>, table: &impl Table) -> bool {
        // Release pairs with the Acquire in `holds` and `move_holds`. Acquire pairs with the
        // Release in `move_holds`, so the word has this hold before it is taken out.
        let is_in_word = entry.is_none_or(|entry| entry.fetch_sub(1, AcqRel) & MOVED != 0);
        is_in_word && self.subtract(HOLD, table)
    }

    /// An upper bound on the holds, if none is being added.
    pub fn holds(&self, table: &impl Table) -> usize {
        let key = self.key.load(Relaxed);
        // Acquire pairs with the Release of each hold's drop, so the calls' effects are seen.
        let in_table = table.column(key).map(|entry| count_in(entry.load(Acquire), key));
        (in_table.sum::<u64>() + self.word.load(Acquire) % REFERENCE) as usize
    }

    pub fn has_references(&self) -> bool {
        self.word.load(Relaxed) >= REFERENCE
    }

    /// Returns the word as it was. As in `Arc`, adding to a live count needs no ordering.
    #[inline]
    fn add(&self, unit: u64) -> u64 {
        let before = self.word.fetch_add(unit, Relaxed);
        // Only leaked futures can get half-way to an overflow.
        if before & (unit << 31) != 0 {
            std::process::abort();
        }
        before
    }

    #[inline]
    fn subtract(&self, unit: u64, table: &impl Table) -> bool {
        // Release pairs with the fence in `word_is_empty`, and with the Acquire in `holds`.
        self.word.fetch_sub(unit, Release) == unit && self.word_is_empty(table)
    }

    /// Gives the version a key for the table. No key is used twice. If the keys run out, later
    /// versions count all their holds in their words.
    #[cold]
    fn take_key(&self, table: &impl Table) {
        if let Ok(key) = u32::try_from(table.keys_made.fetch_add(1, Relaxed) + 1) {
            _ = self.key.compare_exchange(0, key, Relaxed, Relaxed);
        }
    }

    /// Called when the word has fallen to zero. Returns whether the table has no hold either.
    #[cold]
    fn word_is_empty(&self, table: &impl Table) -> bool {
        // Pairs with the Release of every earlier subtraction.
        fence(Acquire);
        let key = self.key.load(Relaxed);
        if key == 0 {
            return true;
        }
        // This temporary reference keeps the word from falling to zero again while the holds are
        // being moved.
        self.add_reference();
        table.column(key).for_each(|entry| self.move_holds(entry, key));
        self.key.store(0, Relaxed);
        self.drop_reference(table)
    }

    fn move_holds(&self, entry: &AtomicU64, key: u32) {
        // Acquire pairs with the Release in `drop_hold`, here and on a failed exchange.
        let mut seen = entry.load(Acquire);
        while let holds @ 1.. = count_in(seen, key) {
            self.word.fetch_add(holds, Relaxed);
            // Release pairs with the Acquire in `drop_hold`.
            let Err(now) = entry.compare_exchange(seen, seen | MOVED, AcqRel, Acquire) else {
                return;
            };
            self.word.fetch_sub(holds, Relaxed);
            seen = now;
        }
    }
}
