//! One store: a map from keys to entries, all of them plain bytes.
//!
//! No code of a caller runs under a shard's lock. A read copies or pins its entry, and unlocks the
//! shard before the caller decodes the entry. An update marks its key's slot as locked, and unlocks
//! the shard before it runs the caller's closure. Only other writers of the same key wait for that
//! slot.

use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dashmap::RwLockWriteGuard;

use super::block;
use super::key_lock::{KeyLock, LONGEST_TURN};
use super::pair::{Keeper, Key, Pair};
use super::shards::{self, MANY, Shard, Shards, Slot, find, find_mut, position};
use super::totals::Totals;
use crate::plugin::abi::Fault;
use crate::plugin::boundary::failure::Failure;
use crate::plugin::store::raw::Entry;

pub struct Table {
    shards: Shards,
    pub totals: Totals,
    /// The format version that each open reference writes.
    pub writers: Mutex<Vec<u32>>,
    /// Whether the store has ended. It is set before the shards are emptied, and a shard's lock
    /// orders it with each operation on that shard.
    ended: AtomicBool,
}

/// What a write does to its key.
pub enum Change {
    Keep,
    Remove,
    Set(Pair),
}

#[cold]
pub fn ended() -> Failure {
    Failure::new(Fault::UNLOADED, "its object has been destroyed")
}

impl Table {
    pub fn new() -> Self {
        Self {
            shards: Shards::new(),
            totals: Totals::new(),
            writers: Mutex::default(),
            ended: AtomicBool::new(false),
        }
    }

    /// Hashes a key. `bytes` must be in canonical form.
    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        Key::new(bytes, self.shards.seed())
    }

    #[inline]
    pub fn check_alive(&self) -> Result<(), Failure> {
        if self.ended.load(Relaxed) { Err(ended()) } else { Ok(()) }
    }

    #[inline]
    pub fn get<'a>(
        &self,
        key: Key<'_>,
        keeper: &'a mut Keeper,
    ) -> Result<Option<Entry<'a>>, Failure> {
        let (shard, _) = self.shards.read(position(key.hash));
        self.check_alive()?;
        Ok(find(&shard, key).and_then(|slot| slot.pair().detach(keeper)))
    }

    /// Like [`update`](Self::update), but `decide` may run under the shard's lock. So it must be
    /// quick, and must run no code of a caller.
    pub fn write(
        &self,
        key: Key<'_>,
        decide: impl FnOnce(Option<Entry<'_>>) -> Change,
    ) -> Result<(), Failure> {
        let mut shard = self.lock_shard(key)?;
        let at = position(key.hash);
        let old = match find_mut(&mut shard, key) {
            Some(Slot::Locked(..)) => {
                drop(shard);
                return self.update(key, decide);
            }
            Some(Slot::Free(old)) => match decide(old.entry()) {
                Change::Keep => None,
                Change::Remove => {
                    self.totals.replace(at, Some(old), None);
                    self.shards.take(&mut shard, key)
                }
                Change::Set(new) => {
                    self.totals.replace(at, Some(old), Some(&new));
                    Some(Slot::Free(mem::replace(old, new)))
                }
            },
            None => {
                if let Change::Set(new) = decide(None) {
                    self.totals.replace(at, None, Some(&new));
                    self.shards.add(&mut shard, key.hash, Slot::Free(new));
                    self.shards.unlock_grown(shard);
                }
                return Ok(());
            }
        };
        // Dropping a pair may make the collector free other blocks, so the shard is unlocked first.
        drop(shard);
        drop(old);
        Ok(())
    }

    /// Calls `decide` with the key's entry, and applies the change that it returns. No other thread
    /// writes the key in between.
    pub fn update(
        &self,
        key: Key<'_>,
        decide: impl FnOnce(Option<Entry<'_>>) -> Change,
    ) -> Result<(), Failure> {
        let mut shard = self.lock_shard(key)?;
        let lock = self.share_lock(&mut shard, key);
        let turn = match lock.try_enter() {
            Some(turn) => Ok(turn),
            None => {
                drop(shard);
                let turn = lock.enter(LONGEST_TURN);
                shard = self.lock_shard(key)?;
                turn
            }
        };
        let mut replaced = None;
        if turn.is_ok() {
            let old = locked_pair(&mut shard, key).clone();
            drop(shard);
            let new = match decide(old.entry()) {
                Change::Keep => None,
                Change::Remove => Some(Arc::new(Pair::vacant(key))),
                Change::Set(new) => Some(Arc::new(new)),
            };
            drop(old);
            shard = self.lock_shard(key)?;
            if let Some(new) = new {
                let pair = locked_pair(&mut shard, key);
                self.totals.replace(position(key.hash), Some(pair), Some(&new));
                replaced = Some(mem::replace(pair, new));
            }
        }
        let result = turn.map(drop);
        // Two references are the slot's and this thread's. Then no other thread has the lock or is
        // waiting for it.
        if Arc::strong_count(&lock) == 2 {
            self.free_slot(&mut shard, key);
        }
        drop(lock);
        self.shards.unlock_grown(shard);
        drop(replaced);
        result
    }

    fn lock_shard(&self, key: Key<'_>) -> Result<RwLockWriteGuard<'_, Shard>, Failure> {
        let (shard, _) = self.shards.write(position(key.hash));
        self.check_alive().map(|()| shard)
    }

    /// Makes the key's slot a locked one, and returns a reference to its lock.
    fn share_lock(&self, shard: &mut Shard, key: Key<'_>) -> Arc<KeyLock> {
        let slot = find_mut(shard, key);
        if let Some(Slot::Locked(lock, _)) = slot {
            return lock.clone();
        }
        let lock = Arc::<KeyLock>::default();
        if let Some(slot @ Slot::Free(_)) = slot {
            slot.lock(lock.clone());
        } else {
            self.shards.add(shard, key.hash, Slot::Locked(lock.clone(), Pair::vacant(key).into()));
        }
        lock
    }

    fn free_slot(&self, shard: &mut Shard, key: Key<'_>) {
        match find_mut(shard, key) {
            Some(slot) if slot.pair().entry().is_some() => slot.unlock(),
            _ => drop(self.shards.take(shard, key)),
        }
    }

    /// Calls `visit` with each key in the shard at position `at`, under the shard's lock. Returns
    /// the position of the next shard, if there is one.
    ///
    /// A key's position never changes, so a scan of all the shards sees no key twice.
    pub fn scan(&self, at: usize, mut visit: impl FnMut(&[u8])) -> Result<Option<usize>, Failure> {
        if at >= MANY {
            return Err(Failure::failed("the cursor is not one that a scan has returned"));
        }
        let (shard, next) = self.shards.read(at);
        self.check_alive()?;
        let pairs = shards::slots(&shard).map(Slot::pair);
        pairs.filter(|pair| pair.entry().is_some()).for_each(|pair| visit(pair.key()));
        Ok((next < MANY).then_some(next))
    }

    pub fn clear(&self) -> Result<(), Failure> {
        let mut at = 0;
        while at < MANY {
            let (mut shard, next) = self.shards.write(at);
            self.check_alive()?;
            let (mut removed, mut locked) = (Vec::with_capacity(shard.len()), Vec::new());
            for (slot, _) in mem::take(&mut *shard) {
                if let Slot::Free(pair) = slot {
                    self.totals.replace(at, Some(&pair), None);
                    removed.push(pair);
                } else {
                    locked.push(slot.pair().key().to_vec());
                    self.shards.add(&mut shard, self.key(slot.pair().key()).hash, slot);
                }
            }
            drop(shard);
            drop(removed);
            locked.iter().try_for_each(|key| self.update(self.key(key), |_| Change::Remove))?;
            at = next;
        }
        Ok(())
    }

    /// Frees the entries, and fails every later operation.
    pub fn end(&self) {
        self.ended.store(true, Relaxed);
        let (mut at, mut had_any) = (0, false);
        while at < MANY {
            let (mut shard, next) = self.shards.write(at);
            let slots = mem::take(&mut *shard);
            drop(shard);
            had_any |= !slots.is_empty();
            at = next;
        }
        if had_any {
            block::free_dropped(Duration::from_secs(1));
        }
    }
}

fn locked_pair<'a>(shard: &'a mut Shard, key: Key<'_>) -> &'a mut Arc<Pair> {
    match find_mut(shard, key) {
        Some(Slot::Locked(_, pair)) => pair,
        _ => unreachable!("a slot stays locked while a thread has a reference to its lock"),
    }
}
