//! A store's hash tables, each under its own lock.
//!
//! Growing or scanning a shard makes its writers wait, so a large store needs many small shards.
//! But each shard takes two cache lines, and a host may have thousands of small stores. So a store
//! begins with a few shards, and is split once into many when it grows.

use std::hash::{Hash, Hasher, RandomState};
use std::sync::{Arc, LazyLock, OnceLock};

use dashmap::{DashMap, RwLock, RwLockReadGuard, RwLockWriteGuard, SharedValue};
use hashbrown::raw::RawTable;

use super::key_lock::KeyLock;
use super::pair::{Key, Pair};

/// The number of shards in a large store. A key's *position* is the index of its shard in a large
/// store.
pub const MANY: usize = 512;
/// The number of shards in a small store. Each of them covers a range of positions.
pub static FEW: LazyLock<usize> = LazyLock::new(|| {
    let cpus = crate::plugin::cpu::possible() as usize;
    (4 * cpus).next_power_of_two().min(64)
});
/// About how many entries a store has when it is split.
const SPLIT_AT: usize = 16_384;

pub enum Slot {
    Free(Pair),
    /// Some threads are updating the key, or waiting to. Each of them has a reference to the lock,
    /// and clones and drops that reference only under the shard's write lock.
    Locked(Arc<KeyLock>, Arc<Pair>),
}

const _: () = assert!(size_of::<Slot>() <= 24, "the memory of a store rests on this");

impl Slot {
    #[inline]
    pub fn pair(&self) -> &Pair {
        match self {
            Self::Free(pair) => pair,
            Self::Locked(_, pair) => pair,
        }
    }

    pub fn lock(&mut self, lock: Arc<KeyLock>) {
        *self = Self::Locked(lock, Arc::new(self.take_pair()));
    }

    pub fn unlock(&mut self) {
        *self = Self::Free(self.take_pair());
    }

    fn take_pair(&mut self) -> Pair {
        match std::mem::replace(self, Self::Free(Pair::EMPTY)) {
            Self::Free(pair) => pair,
            Self::Locked(_, pair) => {
                Arc::into_inner(pair).expect("only the thread whose turn it is shares the pair")
            }
        }
    }
}

// `DashMap` requires these traits, but its own methods for keys are never called. Its shards are
// used directly, so that a key is hashed only once, and so that a slot can be its own key.
impl Hash for Slot {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(self.pair().key());
    }
}

impl PartialEq for Slot {
    fn eq(&self, other: &Self) -> bool {
        self.pair().key() == other.pair().key()
    }
}

impl Eq for Slot {}

pub type Shard = RawTable<(Slot, SharedValue<()>)>;

pub struct Shards {
    few: DashMap<Slot, ()>,
    /// The shards after the split. It is set while every shard of `few` is locked, and those stay
    /// empty from then on.
    many: OnceLock<DashMap<Slot, ()>>,
}

/// A key's position. It comes from the bits of the hash just below the top seven, which the hash
/// table uses as a tag.
#[inline]
pub fn position(hash: u64) -> usize {
    (hash >> 48) as usize % MANY
}

impl Shards {
    pub fn new() -> Self {
        Self { few: DashMap::with_shard_amount(*FEW), many: OnceLock::new() }
    }

    #[inline]
    pub fn seed(&self) -> &RandomState {
        self.few.hasher()
    }

    /// Locks the shard that covers `position`. It also returns the first position after that shard.
    #[inline]
    pub fn read(&self, position: usize) -> (RwLockReadGuard<'_, Shard>, usize) {
        self.lock(position, RwLock::read)
    }

    #[inline]
    pub fn write(&self, position: usize) -> (RwLockWriteGuard<'_, Shard>, usize) {
        self.lock(position, RwLock::write)
    }

    #[inline(always)]
    fn lock<'a, G>(&'a self, position: usize, lock: impl Fn(&'a RwLock<Shard>) -> G) -> (G, usize) {
        loop {
            let many = self.many.get();
            let shards = many.unwrap_or(&self.few).shards();
            let run = MANY.ilog2() - shards.len().trailing_zeros();
            let guard = lock(&shards[position >> run]);
            // A split may have emptied the shard while this thread waited for it.
            if many.is_some() || self.many.get().is_none() {
                return (guard, ((position >> run) + 1) << run);
            }
        }
    }

    /// Adds a slot for a key that has none.
    pub fn add(&self, shard: &mut Shard, hash: u64, slot: Slot) {
        shard.insert(hash, (slot, SharedValue::new(())), |it| it.0.pair().hash(self.seed()));
    }

    /// Takes the key's slot out, and gives memory back if the shard is nearly empty.
    pub fn take(&self, shard: &mut Shard, key: Key<'_>) -> Option<Slot> {
        let (slot, _) = shard.remove_entry(key.hash, |it| it.0.pair().key() == key.bytes)?;
        if shard.buckets() > 64.max(8 * shard.len()) {
            shard.shrink_to(2 * shard.len(), |it| it.0.pair().hash(self.seed()));
        }
        Some(slot)
    }

    /// Unlocks a shard that has gained a slot, and splits the store if it has become large.
    pub fn unlock_grown(&self, shard: RwLockWriteGuard<'_, Shard>) {
        let is_full = self.many.get().is_none() && shard.len() * *FEW > SPLIT_AT;
        drop(shard);
        if is_full {
            self.split();
        }
    }

    #[cold]
    fn split(&self) {
        // This cannot deadlock: no other code locks more than one shard, and this locks them in
        // order.
        let mut few: Vec<_> = self.few.shards().iter().map(|shard| shard.write()).collect();
        self.many.get_or_init(|| {
            let mut many = DashMap::with_shard_amount(MANY);
            for (slot, _) in few.iter_mut().flat_map(|shard| std::mem::take(&mut **shard)) {
                let hash = slot.pair().hash(self.seed());
                self.add(many.shards_mut()[position(hash)].get_mut(), hash, slot);
            }
            many
        });
    }
}

#[inline]
pub fn find<'a>(shard: &'a Shard, key: Key<'_>) -> Option<&'a Slot> {
    shard.get(key.hash, |it| it.0.pair().key() == key.bytes).map(|it| &it.0)
}

#[inline]
pub fn find_mut<'a>(shard: &'a mut Shard, key: Key<'_>) -> Option<&'a mut Slot> {
    shard.get_mut(key.hash, |it| it.0.pair().key() == key.bytes).map(|it| &mut it.0)
}

#[expect(unsafe_code, reason = "a raw table has no safe iterator")]
pub fn slots(shard: &Shard) -> impl Iterator<Item = &Slot> {
    // SAFETY: the result borrows the table, so the table outlives the iterator and stays unchanged.
    unsafe { shard.iter().map(|bucket| &bucket.as_ref().0) }
}
