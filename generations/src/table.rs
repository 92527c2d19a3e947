//! A table that can grow while readers are using it, like a kernel's array of file descriptors.

use std::fmt;
use std::marker::PhantomData;
use std::num::NonZeroU64;
use std::ptr;

use crate::cell::{Cell, retire};
use crate::domain::Domain;
use crate::read::Guard;
use crate::sync::Mutex;
use crate::sync::atomic::AtomicPtr;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// Identifies one value in one [`Table`]. An id is never reused: it finds nothing once its value
/// has been removed, and nothing in any other table.
///
/// ```
/// let domain = generations::Domain::new();
/// let (ours, theirs) = (generations::Table::new(&domain), generations::Table::new(&domain));
/// let id: generations::Id = ours.insert('a');
/// theirs.insert('b');
/// assert_eq!(theirs.get(&domain.enter(), id), None);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id {
    index: usize,
    stamp: NonZeroU64,
}

/// Returns a number that no other value in the process has had. At one stamp a nanosecond, the
/// numbers would last for 584 years.
fn new_stamp() -> NonZeroU64 {
    static STAMPS: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
    NonZeroU64::MIN.saturating_add(STAMPS.fetch_add(1, Relaxed))
}

struct Item<T> {
    stamp: NonZeroU64,
    value: T,
}

/// Null, or from `Box::into_raw`. Writers store it with Release under their lock, and readers load
/// it with Acquire.
type ItemPointer<T> = AtomicPtr<Item<T>>;

/// A table in which readers find values by [`Id`], in constant time and with no lock. Writers share
/// one lock.
///
/// Its array doubles when it is full, and never shrinks. Values do not move.
///
/// ```
/// let domain = generations::Domain::new();
/// let files = generations::Table::new(&domain);
/// let id = files.insert("a.txt");
/// assert_eq!(files.get(&domain.enter(), id), Some(&"a.txt"));
///
/// files.remove(id);
/// files.insert("b.txt"); // It takes the same index, but the old id does not find it.
/// assert_eq!(files.get(&domain.enter(), id), None);
/// ```
pub struct Table<T> {
    /// The table owns the items, and the array does not. So when the table grows, the old array is
    /// freed without its items.
    array: Cell<Box<[ItemPointer<T>]>>,
    /// The indices of the empty entries. Its lock is the writers' lock.
    free: Mutex<Vec<usize>>,
    _items: PhantomData<std::sync::Arc<T>>,
}

impl<T> Table<T> {
    /// Makes an empty table whose readers enter `domain`.
    pub fn new(domain: &Domain) -> Self {
        Self {
            array: Cell::new(domain, Box::default()),
            free: Mutex::default(),
            _items: PhantomData,
        }
    }

    /// The domain that the table's readers enter.
    pub fn domain(&self) -> &Domain {
        self.array.domain()
    }

    /// The value that `id` names, unless it has been removed.
    ///
    /// # Panics
    ///
    /// If `guard` belongs to another domain.
    #[inline]
    #[track_caller]
    pub fn get<'g>(&'g self, guard: &'g Guard<'_>, id: Id) -> Option<&'g T> {
        let item = self.item(self.array.read(guard).get(id.index)?)?;
        (item.stamp == id.stamp).then_some(&item.value)
    }

    /// Iterates over the values and their ids. Every value that stays in the table during the
    /// iteration is visited exactly once.
    ///
    /// ```
    /// let domain = generations::Domain::new();
    /// let files = generations::Table::new(&domain);
    /// let id = files.insert("a.txt");
    /// assert!(files.iter(&domain.enter()).eq([(id, &"a.txt")]));
    /// ```
    ///
    /// # Panics
    ///
    /// If `guard` belongs to another domain.
    #[track_caller]
    pub fn iter<'g>(&'g self, guard: &'g Guard<'_>) -> impl Iterator<Item = (Id, &'g T)> {
        self.array.read(guard).iter().enumerate().filter_map(|(index, entry)| {
            self.item(entry).map(|item| (Id { index, stamp: item.stamp }, &item.value))
        })
    }

    /// This takes `self` so that the iterator of `iter` captures the table, and is `Send` only if
    /// the table is `Sync`. The entries alone are `Sync` whatever `T` is.
    #[inline]
    fn item<'g>(&self, entry: &'g ItemPointer<T>) -> Option<&'g Item<T>> {
        // SAFETY: an entry is only ever borrowed from `array.read`, and so from a guard. Even if
        // the entry's array has been replaced, the item was in the table at some time since that
        // guard was entered. So the item's grace period has not ended.
        unsafe { entry.load(Acquire).as_ref() }
    }
}

impl<T: Send + 'static> Table<T> {
    /// Adds a value, and returns its id.
    pub fn insert(&self, value: T) -> Id {
        let stamp = new_stamp();
        let item = Box::into_raw(Box::new(Item { stamp, value }));
        let mut free = self.domain().lock(&self.free);
        let index = free.pop().unwrap_or_else(|| self.grow(&mut free));
        self.array.read(&self.domain().enter())[index].store(item, Release);
        Id { index, stamp }
    }

    /// Publishes a copy of the array, twice as long, and returns the first new index.
    fn grow(&self, free: &mut Vec<usize>) -> usize {
        let guard = self.domain().enter();
        let old = self.array.read(&guard);
        let (used, len) = (old.len(), (2 * old.len()).max(8));
        let item = |index| {
            old.get(index).map_or(ptr::null_mut(), |entry: &ItemPointer<T>| entry.load(Relaxed))
        };
        let new = (0..len).map(|index| ItemPointer::new(item(index))).collect();
        drop(guard);
        self.array.replace(new);
        free.extend((used + 1..len).rev());
        used
    }

    /// Removes the value that `id` names, and defers dropping it. Returns whether there was one.
    pub fn remove(&self, id: Id) -> bool {
        let mut free = self.domain().lock(&self.free);
        let guard = self.domain().enter();
        if self.get(&guard, id).is_none() {
            return false;
        }
        let item = self.array.read(&guard)[id.index].swap(ptr::null_mut(), Release);
        free.push(id.index);
        drop((free, guard));
        // SAFETY: the swap took the item out of the current array, and new guards can reach no
        // other array.
        unsafe { retire(self.domain(), item) };
        true
    }
}

impl<T> Drop for Table<T> {
    fn drop(&mut self) {
        for item in self.array.get_mut().iter().map(|entry| entry.load(Relaxed)) {
            if !item.is_null() {
                // SAFETY: the table owns the items in its current array, and no borrower is left.
                drop(unsafe { Box::from_raw(item) });
            }
        }
    }
}

impl<T: fmt::Debug> fmt::Debug for Table<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter(&self.domain().enter())).finish()
    }
}
