//! Makes sure that the subscriber's last answer is about the record that it is given.
//!
//! Per-layer filters remember their answers in a thread-local, from `enabled` until the record
//! comes. A plugin formats its fields between the two, and a value's `Debug` may log too. That
//! inner record would use up the answers for the outer one.

use std::cell::Cell;
use std::ptr;

use super::site::Site;

thread_local! {
    /// The site that was last found enabled on this thread, until a record comes.
    static AWAITED: Cell<Option<&'static Site>> = const { Cell::new(None) };
}

/// Whether the subscriber wants this site's next record.
pub fn ask(site: &'static Site) -> bool {
    // The answers for an outer record must be replaced, even by a site that every layer wants.
    let is_enabled = site.is_enabled(AWAITED.get().is_some());
    AWAITED.set(is_enabled.then_some(site));
    is_enabled
}

/// Whether to pass on a record that has come. The subscriber is asked again only if something else
/// was logged since it was asked about this one, so that a filter which samples counts it once.
pub fn confirm(site: &'static Site) -> bool {
    AWAITED.take().is_some_and(|awaited| ptr::eq(awaited, site)) || site.is_enabled(true)
}
