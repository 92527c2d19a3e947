//! The call path for an object with no swap under way and no interposer.

use std::hint::{assert_unchecked, cold_path};
use std::mem::{ManuallyDrop, needs_drop};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use generations::__private::Entrance;
use generations::{Domain, Guard, Path};

use super::inside::{run_inside, run_inside_short};
use super::ops::slot_of;
use super::version::{Hold, Version};
use crate::plugin::abi::direct::{self, DirectPaths, Expected};
use crate::plugin::abi::{Function, Handle, Object};
use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::interface::{InterfaceInfo, MethodInfo};
use crate::plugin::boundary::shared::Reference;

/// Everything that a call on the direct path needs from a slot, copied into the handle.
///
/// A handle has no direct path if its object has no name, belongs to another image, or was loaded
/// with another declaration of the interface. `version` then points to an atomic that is always
/// null.
pub struct Direct {
    domain: Option<Domain>,
    /// Whether there is a domain, and it is on the tuned path.
    tuned: bool,
    version: NonNull<AtomicPtr<Version>>,
}

// SAFETY: `version` is a shared reference to an atomic.
unsafe impl Send for Direct {}
// SAFETY: as for `Send`.
unsafe impl Sync for Direct {}

impl Direct {
    /// # Safety
    ///
    /// The result is not used after `reference` is dropped.
    pub unsafe fn new(reference: &Reference, interface: &InterfaceInfo) -> Self {
        static NEVER: AtomicPtr<Version> = AtomicPtr::new(ptr::null_mut());
        let slot = slot_of(reference).filter(|slot| slot.interface.id == interface.id);
        let domain = slot.map(|slot| slot.record.runtime.domain.clone());
        Self {
            tuned: domain.as_ref().is_some_and(|it| it.path() == Path::Tuned),
            domain,
            version: slot.map_or(&NEVER, |slot| &slot.direct).into(),
        }
    }

    /// Tells the compiler that a call seldom gets past the direct path.
    #[inline(always)]
    pub fn mark_missed() {
        cold_path();
    }

    #[inline(always)]
    pub fn enter(&self) -> Option<Guard<'_>> {
        self.domain.as_ref().map(Domain::enter)
    }

    /// The current version, if the direct path is open. The caller must already have a guard from
    /// [`enter`](Self::enter), and the result is valid for as long as that guard.
    #[inline(always)]
    fn current(&self) -> Option<NonNull<Version>> {
        // SAFETY: the caller of `new` promised that the slot outlives `self`. Acquire pairs with
        // the Release in `Slot::edit`.
        NonNull::new(unsafe { self.version.as_ref() }.load(Acquire))
    }

    /// Runs `call` inside a generation, or returns `None` if the direct path is closed.
    ///
    /// # Safety
    ///
    /// `method` belongs to the interface that was given to `new`. If `PINNED` is true, the caller
    /// has a guard from [`enter`](Self::enter).
    #[inline(always)]
    pub unsafe fn short<R, const PINNED: bool>(
        &self,
        method: &MethodInfo,
        call: impl FnOnce(&Object, Option<Function>) -> Result<R, Failure>,
    ) -> Option<Result<R, Failure>> {
        // The tuned and the portable path each get their own copy of the call, so that a single
        // test decides how the call both enters and leaves its generation.
        // SAFETY: the caller's promises, and `new` set `tuned` from the domain.
        unsafe {
            if PINNED {
                self.call_under((), method, call)
            } else if self.tuned {
                let domain = self.domain.as_ref().unwrap_unchecked();
                assert_unchecked(domain.path() == Path::Tuned);
                self.call_under(domain.enter(), method, call)
            } else {
                cold_path();
                let domain = self.domain.as_ref()?;
                assert_unchecked(domain.path() == Path::Portable);
                self.call_under(domain.enter(), method, call)
            }
        }
    }

    /// # Safety
    ///
    /// As for [`short`](Self::short). Either `guard` is a guard, or the caller has one.
    #[inline(always)]
    unsafe fn call_under<R>(
        &self,
        guard: impl Sized,
        method: &MethodInfo,
        call: impl FnOnce(&Object, Option<Function>) -> Result<R, Failure>,
    ) -> Option<Result<R, Failure>> {
        // SAFETY: a guard is held, and the slot binds its versions to `method`'s interface.
        let result = unsafe {
            let version = self.current()?.as_ref();
            let call = || call(&version.object, version.function(method));
            // A result with no destructor contains no object to count, so its call need not be
            // recorded.
            if needs_drop::<R>() { run_inside_short(version, call) } else { call() }
        };
        // Each arm drops the guard itself, so that the compiled code does not test for success a
        // second time.
        match result {
            Ok(value) => {
                drop(guard);
                Some(Ok(value))
            }
            Err(failure) => {
                cold_path();
                drop(guard);
                Some(Err(failure))
            }
        }
    }

    /// Takes a hold for a blocking or an async call, unless the direct path is closed.
    #[inline(always)]
    pub fn hold(&self) -> Option<DirectHold> {
        let _guard = self.enter()?;
        // SAFETY: while the guard exists, the route that published the version still has a
        // reference to it.
        unsafe {
            // A swap may route blocking and async calls through its gate while it leaves the direct
            // path open for short calls. So this checks for a gate too.
            let ungated = |it: &NonNull<Version>| it.as_ref().gate.load(Relaxed) == 0;
            Some(DirectHold(Hold::new(self.current().filter(ungated)?)))
        }
    }
}

/// A hold on a version that was reached by the direct path.
pub struct DirectHold(Hold);

impl DirectHold {
    /// # Safety
    ///
    /// `method` is of the interface given to [`Direct::new`].
    #[inline(always)]
    pub unsafe fn run<R>(
        &self,
        method: &MethodInfo,
        call: impl FnOnce(&Object, Option<Function>) -> R,
    ) -> R {
        // SAFETY: the slot binds its versions to `method`'s interface.
        let function = unsafe { self.0.function(method) };
        run_inside(&self.0, || call(&self.0.object, function))
    }
}

/// The extension that gives plugins the direct path for their short calls.
pub static DIRECT_PATHS: DirectPaths = DirectPaths { size: size_of::<DirectPaths>(), open };

unsafe extern "C" fn open(
    handle: *const Handle,
    expected: *const Expected,
    path: *mut direct::Path,
) -> bool {
    // SAFETY: the ABI lends both, and the reference is not dropped.
    let (reference, expected) =
        unsafe { (ManuallyDrop::new(Reference::from_raw(handle)), &*expected) };
    let found = slot_of(&reference).and_then(|slot| {
        // A caller whose interface only lacks the last few methods can use the same table.
        let keys = slot.interface.methods.get(..expected.methods)?.iter().map(|it| it.key);
        (Expected::new(keys) == *expected).then_some(())?;
        // A version begins with a `Target`.
        let target = ptr::from_ref(&slot.direct).cast();
        Some(direct::Path { target, entrance: Entrance::of(&slot.record.runtime.domain)? })
    });
    // SAFETY: the caller has the same layout, and so has room for it.
    found.map(|found| unsafe { path.write(found) }).is_some()
}
