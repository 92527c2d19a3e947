//! A reference to a store, which is given out only to code that can read the store's formats.

use std::sync::Arc;

use super::table::Table;
use crate::host::error::list;
use crate::host::wait::lock;
use crate::plugin::abi::store::fault;
use crate::plugin::boundary::failure::Failure;

/// One reference to a store. While it exists, the format version that it writes is listed in the
/// store's `writers`.
pub struct Opened {
    pub table: Arc<Table>,
    writes: Option<u32>,
}

impl Opened {
    /// Opens a store. `readable` lists the format versions that the caller can read, beginning with
    /// the one that it writes.
    ///
    /// The caller must be able to read the existing entries, and also whatever the other open
    /// references write. Checking the entries alone would not be enough: the store may be empty
    /// just now, and the plugin version that is being replaced keeps writing after this check.
    pub fn new(table: Arc<Table>, readable: &[u32]) -> Result<Self, Failure> {
        let refuse = |found: String, version: u32| {
            let readable = list(readable);
            let cause = format_args!(
                "{found} version {version}, and this code reads only version {readable}; add \
                 {version} to the versions that it accepts"
            );
            Err(Failure::new(fault::VERSION, cause))
        };
        // The list of writers is locked before the entries are counted. So each writer is either
        // still in the list, or has had all its entries counted.
        let mut writers = lock(&table.writers);
        let totals = table.totals.by_version();
        if let Some((&version, total)) = totals.iter().find(|it| !readable.contains(it.0)) {
            return refuse(format!("{} of its entries are in", total.entries), version);
        }
        if let Some(&version) = writers.iter().find(|version| !readable.contains(version)) {
            return refuse("it is still open in code that writes".into(), version);
        }
        let writes = readable.first().copied();
        writers.extend(writes);
        drop(writers);
        Ok(Self { table, writes })
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        let mut writers = lock(&self.table.writers);
        if let Some(index) = writers.iter().position(|&version| Some(version) == self.writes) {
            writers.swap_remove(index);
        }
    }
}
