//! The replacement for `host/shortcut.rs` in a build without a host. Everything goes through the
//! ABI, but short calls take the direct path if the host offers it.

use std::hint::cold_path;
use std::mem::{MaybeUninit, needs_drop};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Acquire;

use crate::plugin::abi::direct::{DirectPaths, Expected, NAME, Path};
use crate::plugin::abi::store::Stores;
use crate::plugin::abi::{Function, Object};
use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::interface::{InterfaceInfo, MethodInfo};
use crate::plugin::boundary::link;
use crate::plugin::boundary::shared::{Maker, Reference};
use crate::plugin::cpu::Cpus;

pub const CPUS: Option<&Cpus> = None;
pub const STORES: Option<Stores> = None;

pub fn count_new_object() -> Option<Box<dyn Maker>> {
    None
}

/// Runs `make`, which turns a call's argument into an object.
pub fn make_argument<R>(make: impl FnOnce() -> R) -> R {
    make()
}

/// The direct path to an object's current version, if the host has offered one.
pub struct Direct(Option<Path>);

// SAFETY: a path is a shared reference to atomics.
unsafe impl Send for Direct {}
// SAFETY: as for `Send`.
unsafe impl Sync for Direct {}

impl Direct {
    /// # Safety
    ///
    /// The result is not used after `reference` is dropped.
    pub unsafe fn new(reference: &Reference, interface: &InterfaceInfo) -> Self {
        static TABLE: OnceLock<Option<DirectPaths>> = OnceLock::new();
        // SAFETY: this is the name of that table.
        let table = link::host()
            .and_then(|_| TABLE.get_or_init(|| unsafe { link::extension(NAME) }).as_ref());
        // A caller with no methods of its own finds methods by key, so it must get no table.
        Self(table.filter(|_| !interface.methods.is_empty()).and_then(|table| {
            let expected = Expected::new(interface.methods.iter().map(|method| method.key));
            let mut path = MaybeUninit::uninit();
            // SAFETY: the handle is alive, and the host says whether it has filled the path.
            unsafe {
                (table.open)(reference.as_ptr(), &expected, path.as_mut_ptr())
                    .then(|| path.assume_init())
            }
        }))
    }

    #[inline(always)]
    pub fn mark_missed() {}

    /// Runs `call` inside a generation, or returns `None` if the direct path is closed.
    ///
    /// # Safety
    ///
    /// `method` is of the interface given to `new`.
    #[inline(always)]
    pub unsafe fn short<R, const PINNED: bool>(
        &self,
        method: &MethodInfo,
        call: impl FnOnce(&Object, Option<Function>) -> Result<R, Failure>,
    ) -> Option<Result<R, Failure>> {
        // A result with a destructor may contain an object, which the host has to count for its
        // version. So such a call goes through the host.
        let path = self.0.as_ref().filter(|_| !needs_drop::<R>())?;
        // SAFETY: the handle keeps the path valid, and the guard keeps the target alive. The host
        // has checked that its table is in the order of this interface.
        unsafe {
            let _guard = path.entrance.enter();
            // Acquire pairs with the Release in the host's `Slot::edit`.
            let Some(target) = (*path.target).load(Acquire).as_ref() else {
                cold_path();
                return None;
            };
            Some(call(&target.object, target.functions.add(method.index).read()))
        }
    }

    /// Always `None`, since only the host can take a hold on a version.
    #[inline(always)]
    pub fn hold(&self) -> Option<DirectHold> {
        None
    }
}

pub enum DirectHold {}

impl DirectHold {
    pub unsafe fn run<R>(
        &self,
        _: &MethodInfo,
        _: impl FnOnce(&Object, Option<Function>) -> R,
    ) -> R {
        match *self {}
    }
}

#[inline]
pub fn call<R>(
    reference: &Reference,
    method: &MethodInfo,
    body: impl FnMut(&Object) -> Result<R, Failure>,
) -> Result<R, Failure> {
    reference.call(method.name, method.kind, body)
}
