//! The cell, list and table under torture, with values that show when they have been dropped.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;

use crate::{Cell, Domain, Id, List, Table};

/// These keys are always in the list, though their elements are replaced.
const KEYS: u64 = 4;
/// This key is added and removed repeatedly.
const GUEST: u64 = KEYS;
const DROPPED: u64 = u64::MAX;

struct Value(AtomicU64);

impl Value {
    fn new(key: u64) -> Self {
        Self(key.into())
    }

    fn key(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        self.0.store(DROPPED, Relaxed);
    }
}

pub(super) struct Structures {
    list: List<Value>,
    /// Replaced now and then, so that there is always a small table to grow.
    table: Cell<Table<Value>>,
    /// The latest id, which is often stale, and its value's key.
    latest: Cell<Option<(Id, Value)>>,
}

impl Structures {
    pub(super) fn new(domain: &Domain) -> Self {
        let list = List::new(domain);
        (0..KEYS).for_each(|key| list.push_front(Value::new(key)));
        Self { list, table: Cell::new(domain, Table::new(domain)), latest: Cell::new(domain, None) }
    }

    pub(super) fn read(&self, random: &mut Rng, delay: fn(&mut Rng)) -> Result<(), &'static str> {
        let guard = self.list.domain().enter();
        let key = random.u64(..KEYS);
        let slowly = |value: &Value| {
            delay(random);
            value.key() == key
        };
        let entry = self.list.find(&guard, slowly).ok_or("a search missed a replaced element")?;
        if let Some((id, expected)) = self.latest.read(&guard) {
            let found = self.table.read(&guard).get(&guard, *id);
            delay(random);
            if expected.key() == DROPPED || found.is_some_and(|found| found.key() != expected.key())
            {
                return Err("a cell or a table gave a wrong or dropped value");
            }
        }
        let hold = entry.hold();
        drop(guard);
        delay(random);
        if hold.key() == key { Ok(()) } else { Err("a held element was dropped") }
    }

    pub(super) fn change(&self, random: &mut Rng) -> Result<(), &'static str> {
        let domain = self.list.domain();
        let guard = domain.enter();
        let table = self.table.read(&guard);
        let key = random.u64(..KEYS);
        match random.u32(..200) {
            0 => self.table.replace(Table::new(domain)),
            1..60 => {
                let old = self.list.find_locked(&guard, |value| value.key() == key);
                old.ok_or("a locked search missed a replaced element")?.replace(Value::new(key));
            }
            60..80 => self.list.push_front(Value::new(GUEST)),
            80..110 => {
                _ = self.list.find(&guard, |value| value.key() == GUEST).map(|guest| guest.remove())
            }
            110..170 => {
                let key = random.u64(..DROPPED);
                let id = table.insert(Value::new(key));
                self.latest.update(|_| Some((id, Value::new(key))));
            }
            _ => _ = self.latest.read(&guard).as_ref().map(|(id, _)| table.remove(*id)),
        }
        Ok(())
    }
}
