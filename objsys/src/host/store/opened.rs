//! A reference to a store, and the check of versions that comes before one is given out.

use std::sync::Arc;

use super::table::Table;
use crate::host::error::list;
use crate::host::wait::lock;
use crate::plugin::abi::store::fault;
use crate::plugin::boundary::failure::Failure;

/// One reference to a store. The store knows the version that it writes for as long as it exists.
pub struct Opened {
    pub table: Arc<Table>,
    writes: Option<u32>,
}

impl Opened {
    /// `readable` are the versions that the caller reads, beginning with the one that it writes.
    ///
    /// The entries alone would not do. A store may be empty for a moment, and the version that is
    /// being replaced goes on writing after this.
    pub fn new(table: Arc<Table>, readable: &[u32]) -> Result<Self, Failure> {
        let refuse = |found: String, version: u32| {
            let readable = list(readable);
            let cause = format_args!(
                "{found} version {version}, and this code reads only version {readable}; add \
                 {version} to the versions that it accepts"
            );
            Err(Failure::new(fault::VERSION, cause))
        };
        // The list is locked before the entries are counted. So a writer that has left the list
        // has all of its entries counted.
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
