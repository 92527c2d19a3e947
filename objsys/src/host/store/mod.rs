//! The stores and counters that the host keeps for an object.
//!
//! They contain only bytes and numbers, and so refer to no plugin's code or memory.

#[expect(unsafe_code, reason = "it frees memory by epochs")]
mod block;
#[expect(unsafe_code, reason = "plugins call it")]
mod extension;
mod key_lock;
mod opened;
mod pair;
mod shards;
mod table;
mod totals;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

pub use extension::{LentOwner, TABLE};
use table::Table;

/// One object's stores and counters. Dropping this frees the stores' entries and makes later
/// operations fail, even if a plugin still has a reference to a store.
#[derive(Default)]
pub struct ObjectStores {
    tables: BTreeMap<String, Arc<Table>>,
    counters: BTreeMap<String, Arc<Counter>>,
}

/// A counter on a cache line of its own. Plugins use its address as that of the number, so it
/// cannot be a `CachePadded`, which does not promise that the two addresses are the same.
#[derive(Default)]
#[repr(C, align(64))]
struct Counter(AtomicU64);

/// The status of one [`Store`](crate::Store) of a loaded object.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # use objsys::{Construct, Context, Store};
/// impl Construct for Fixed {
///     type Config = ();
///
///     fn construct((): (), context: Context) -> Result<Self, Box<dyn std::error::Error>> {
///         let alarms: Store<u32, u64> = context.store("alarms")?;
///         alarms.insert(&1, &700)?;
///         Ok(Self(0))
///     }
/// }
///
/// registry.load::<dyn Clock>("clock", HostClass::<Fixed>::constructed::<dyn Clock>())?;
/// let store = &registry.status().objects[0].stores[0];
/// assert_eq!((&*store.name, store.entries), ("alarms", 1));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct StoreStatus {
    /// Its name.
    pub name: String,
    /// How many entries it has.
    pub entries: usize,
    /// The total size of the entries' encoded keys and values, in bytes.
    pub bytes: usize,
    /// How many entries are in each version of the values' format.
    pub versions: BTreeMap<u32, usize>,
}

impl ObjectStores {
    fn table(&mut self, name: String) -> Arc<Table> {
        self.tables.entry(name).or_insert_with(|| Arc::new(Table::new())).clone()
    }

    fn counter(&mut self, name: String) -> Arc<Counter> {
        self.counters.entry(name).or_default().clone()
    }

    /// The stores and the counters' values, by name.
    pub fn status(&self) -> (Vec<StoreStatus>, BTreeMap<String, u64>) {
        let stores = self.tables.iter().map(|(name, table)| {
            let totals = table.totals.by_version();
            StoreStatus {
                name: name.clone(),
                entries: totals.values().map(|total| total.entries).sum(),
                bytes: totals.values().map(|total| total.bytes).sum(),
                versions: totals.iter().map(|(version, total)| (*version, total.entries)).collect(),
            }
        });
        let counters = self.counters.iter().map(|(name, it)| (name.clone(), it.0.load(Relaxed)));
        (stores.collect(), counters.collect())
    }
}

impl Drop for ObjectStores {
    fn drop(&mut self) {
        self.tables.values().for_each(|table| table.end());
    }
}
