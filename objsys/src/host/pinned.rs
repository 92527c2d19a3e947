//! A handle that makes many short calls under one guard.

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
    /// It is `None` if the handle has no direct path. Its calls then protect themselves, and never
    /// rely on this guard.
    guard: Option<Guard<'a>>,
}

impl<I: Interface + ?Sized> Handle<I> {
    /// Enters a generation once for a whole burst of calls, so that each short call costs no more
    /// than a plain virtual call.
    ///
    /// The calls still reach the new version after a swap. But the registry treats a pin as one
    /// short call that has not ended. Until the pin is dropped or [renewed](Pinned::renew), no
    /// retired version in that registry is destroyed, and no swap can carry state. So do not sleep
    /// or wait while you have a pin.
    ///
    /// ```
    #[doc = include_str!("registry/example.rs.in")]
    /// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// let pinned = objsys::Handle::pin(&clock);
    /// assert_eq!(pinned.now()? + pinned.now()?, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn pin(handle: &Self) -> Pinned<'_, I> {
        Pinned { handle, guard: handle.caller.direct.enter() }
    }
}

impl<I: Interface + ?Sized> Pinned<'_, I> {
    /// Leaves the generation and enters the current one, so that grace periods which began earlier
    /// can end. Call it regularly in a long loop, as the [example](Pinned) does.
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
