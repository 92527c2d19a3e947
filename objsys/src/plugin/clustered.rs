//! A value with a representative for each CPU.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::OnceLock;

use crossbeam_utils::CachePadded;

use crate::plugin::cpu;

/// A value that is split into one *representative* for each CPU, or for each group of CPUs.
///
/// Each representative is made on first use, and has its cache lines to itself. So calls on
/// different CPUs do not slow each other down, and the object's callers cannot tell that there is
/// more than one.
///
/// A thread can be preempted or moved at any moment, so several threads may be using the same
/// representative. Build it from atomics or locks, which are cheap while they stay in one CPU's
/// cache.
///
/// ```
/// use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
///
/// let hits = objsys::Clustered::<AtomicU64>::new();
/// std::thread::scope(|scope| {
///     for _ in 0..4 {
///         scope.spawn(|| hits.local().fetch_add(1, Relaxed));
///     }
/// });
/// assert_eq!(hits.iter().map(|part| part.load(Relaxed)).sum::<u64>(), 4);
/// ```
pub struct Clustered<T> {
    cpus_per_group: NonZeroU32,
    /// The table is made on first use too.
    table: OnceLock<Table<T>>,
}

struct Table<T> {
    cpu: cpu::Reader,
    /// One for each group.
    entries: Box<[OnceLock<Box<CachePadded<T>>>]>,
}

impl<T> Clustered<T> {
    /// One representative for each CPU.
    pub const fn new() -> Self {
        Self::grouped(NonZeroU32::MIN)
    }

    /// One representative for each group of `cpus` consecutive CPU numbers. There are then fewer
    /// representatives to visit, but more CPUs share each one.
    ///
    /// ```
    /// use std::num::NonZero;
    /// use std::sync::Mutex;
    ///
    /// let log = objsys::Clustered::<Mutex<Vec<&str>>>::grouped(NonZero::new(4).unwrap());
    /// log.local().lock().unwrap().push("started");
    /// assert_eq!(log.iter().count(), 1);
    /// ```
    pub const fn grouped(cpus: NonZeroU32) -> Self {
        Self { cpus_per_group: cpus, table: OnceLock::new() }
    }

    /// The representative of the CPU that this thread is on.
    #[inline]
    pub fn local(&self) -> &T
    where
        T: Default,
    {
        self.local_or(T::default)
    }

    /// Like [`local`](Self::local), but a missing representative is made by `make`. `make` must not
    /// call `local` or `local_or` on this value.
    #[inline]
    pub fn local_or(&self, make: impl FnOnce() -> T) -> &T {
        // This path has as few dependent loads as possible, because the caller's atomic operation
        // has to wait for all of them.
        let table = self.table.get().filter(|_| self.cpus_per_group == NonZeroU32::MIN);
        match table.and_then(|table| table.entries.get(table.cpu.at_hand()?)?.get()) {
            Some(representative) => representative,
            None => self.on_cpu(cpu::Reader::read, cpu::possible, make),
        }
    }

    /// Visits the representatives made so far, in the order of their CPUs.
    ///
    /// Other threads may be changing them meanwhile. No call runs during
    /// [`save`](crate::Transfer::save), so a total that is taken there is exact.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        let entries = self.table.get().into_iter().flat_map(|table| &table.entries);
        entries.filter_map(|entry| Some(&***entry.get()?))
    }

    /// [`iter`](Self::iter), with exclusive access.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        let entries = self.table.get_mut().into_iter().flat_map(|table| &mut table.entries);
        entries.filter_map(|entry| Some(&mut ***entry.get_mut()?))
    }

    #[inline(never)]
    fn on_cpu(
        &self,
        current: impl FnOnce(cpu::Reader) -> usize,
        cpus: impl FnOnce() -> u32,
        make: impl FnOnce() -> T,
    ) -> &T {
        let size = self.cpus_per_group;
        let Table { cpu, entries } = self.table.get_or_init(|| Table {
            cpu: cpu::Reader::new(),
            entries: (0..cpus().max(1).div_ceil(size.get())).map(|_| OnceLock::new()).collect(),
        });
        let group = (current(*cpu) as u32 / size) as usize;
        // If the CPU numbers have gaps, some numbers are past the end of the table. Those CPUs
        // share the entries of others.
        let entry = entries.get(group).unwrap_or_else(|| &entries[group % entries.len()]);
        entry.get_or_init(|| Box::new(CachePadded::new(make())))
    }
}

impl<T> Default for Clustered<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: fmt::Debug> fmt::Debug for Clustered<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::ptr;

    use super::*;

    fn firsts(clustered: Clustered<u32>, cpus: &[u32]) -> Vec<u32> {
        for &cpu in cpus {
            let address = ptr::from_ref(clustered.on_cpu(|_| cpu as usize, || 8192, || cpu)).addr();
            assert_eq!(address % 128, 0);
        }
        clustered.iter().copied().collect()
    }

    #[test]
    fn only_the_cpus_in_use_have_representatives_whatever_their_numbers() {
        let made = firsts(Clustered::new(), &[8191, 2, 0, 64, 2, 63, 8190]);
        assert_eq!(made, [0, 2, 63, 64, 8190, 8191]);
    }

    #[test]
    fn a_group_shares_one() {
        let fours = Clustered::grouped(NonZeroU32::new(4).unwrap());
        assert_eq!(firsts(fours, &[3, 0, 4, 7, 17, 16]), [3, 4, 17]);
    }

    #[test]
    fn cpus_beyond_the_table_share_the_entries_of_others() {
        assert_eq!(firsts(Clustered::new(), &[8191, 8192, u32::MAX]), [8192, 8191]);
    }
}
