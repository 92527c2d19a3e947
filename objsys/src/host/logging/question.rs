//! Makes sure that when the subscriber gets a record, its last answer to `enabled` was about that
//! same record.
//!
//! A per-layer filter keeps its answer in a thread-local, from the call of `enabled` until the
//! record arrives. A plugin formats the record's fields between those two moments, and a value's
//! `Debug` impl may itself log. That inner record would use up the answer that was meant for the
//! outer record.

use std::cell::Cell;
use std::ptr;

use super::site::Site;

thread_local! {
    /// The site that the subscriber last enabled on this thread. It is cleared when a record
    /// arrives.
    static AWAITED: Cell<Option<&'static Site>> = const { Cell::new(None) };
}

/// Whether the subscriber wants this site's next record.
pub fn ask(site: &'static Site) -> bool {
    // If an outer record is awaited, the filters still have their answers for it. Those must be
    // replaced, so the subscriber is asked even about a site that every layer wants.
    let is_enabled = site.is_enabled(AWAITED.get().is_some());
    AWAITED.set(is_enabled.then_some(site));
    is_enabled
}

/// Whether to forward a record that has arrived. The subscriber is asked again only if something
/// else was logged since it was asked about this record. Otherwise a sampling filter would count
/// every record twice.
pub fn confirm(site: &'static Site) -> bool {
    AWAITED.take().is_some_and(|awaited| ptr::eq(awaited, site)) || site.is_enabled(true)
}
