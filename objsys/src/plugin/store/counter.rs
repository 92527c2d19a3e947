//! Numbers that the host keeps across an object's versions.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::raw::RawCounter;

/// An [`AtomicU64`] that all the versions of an object share. It starts at 0.
///
/// [`Context::counter`](crate::Context::counter) opens one. Using it costs one atomic instruction,
/// with no call to the host. It stays safe to use after its object is gone.
///
/// ```
/// use std::sync::atomic::Ordering::Relaxed;
///
/// # let (registry, context) =
/// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
/// let ids = context.counter("ids")?;
/// assert_eq!(ids.fetch_add(1, Relaxed), 0);
/// assert_eq!(context.counter("ids")?.load(Relaxed), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Counter(pub(super) Arc<RawCounter>);

impl Deref for Counter {
    type Target = AtomicU64;

    #[inline]
    fn deref(&self) -> &AtomicU64 {
        self.0.value()
    }
}

impl fmt::Debug for Counter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Counter").field(&**self).finish()
    }
}
