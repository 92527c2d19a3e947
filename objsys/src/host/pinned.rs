//! Many calls under one guard.

use std::ops::Deref;
use std::{fmt, ptr};

use generations::Guard;

use crate::plugin::boundary::interface::Interface;
use crate::plugin::handle::Handle;

/// A handle whose short calls all share one guard. See [`Handle::pin`].
///
/// ```
#[doc = include_str!("registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let mut pinned = objsys::Handle::pin(&clock);
/// for _ in 0..10 {
///     assert_eq!((0..1000).map(|_| pinned.now()).sum::<Result<u64, _>>()?, 1000);
///     objsys::Pinned::renew(&mut pinned);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Pinned<'a, I: Interface + ?Sized> {
    handle: &'a Handle<I>,
    /// `None` if the handle has no direct path, and so never relies on this guard.
    guard: Option<Guard<'a>>,
}

impl<I: Interface + ?Sized> Handle<I> {
    /// Enters a generation once, for a burst of calls that then cost no more than a plain call.
    ///
    /// The calls still follow swaps. But to its registry a pin is one long short call: until it is
    /// dropped or [renewed](Pinned::renew), no retired version is destroyed and no swap carries
    /// state. Do not sleep or wait while you have one.
    #[inline]
    pub fn pin(handle: &Self) -> Pinned<'_, I> {
        Pinned { handle, guard: handle.caller.direct.enter() }
    }
}

impl<I: Interface + ?Sized> Pinned<'_, I> {
    /// Lets grace periods that began before now end.
    #[inline]
    pub fn renew(pinned: &mut Self) {
        if let Some(guard) = &mut pinned.guard {
            guard.renew();
        }
    }
}

impl<I: Interface + ?Sized> Deref for Pinned<'_, I> {
    type Target = I::PinnedMethods;

    #[inline(always)]
    fn deref(&self) -> &I::PinnedMethods {
        // SAFETY: `#[interface]` makes `PinnedMethods` a transparent wrapper of a `Caller`. Its
        // calls rely on the guard, which can be neither dropped nor renewed during this borrow.
        unsafe { &*ptr::from_ref(&self.handle.caller).cast() }
    }
}

impl<I: Interface + ?Sized> fmt::Debug for Pinned<'_, I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pinned").field(self.handle).finish()
    }
}
