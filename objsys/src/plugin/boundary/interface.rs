//! What `#[interface]` records about a trait.

use std::any::TypeId;
use std::ffi::c_void;
use std::ptr;

use super::failure::Failure;
use crate::plugin::abi::shape::{self, Link};
use crate::plugin::abi::{Function, Kind, Object, Vtable, describe};

/// Implemented for `dyn Trait` by [`#[interface]`](macro@crate::interface).
///
/// # Safety
///
/// Only that macro may implement this trait.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an interface",
    note = "mark the trait `#[objsys::interface]`, and name it as `dyn Trait`"
)]
pub unsafe trait Interface: 'static {
    /// The trait's methods as a [`Handle`](crate::Handle) has them, each returning a `Result`.
    type Methods: Send + Sync;
    /// The same methods, as a pinned handle has them.
    type PinnedMethods: Send + Sync;
    #[doc(hidden)]
    const SHAPE: Link<shape::Interface>;
    #[doc(hidden)]
    const INFO: &'static InterfaceInfo;
}

/// Implemented for `dyn Trait` whenever `T` implements the interface `Trait`.
///
/// # Safety
///
/// Only [`#[interface]`](macro@crate::interface) may implement this trait.
#[diagnostic::on_unimplemented(
    message = "`{T}` does not implement the interface `{Self}`",
    note = "mark the trait `#[objsys::interface]`, and implement it for `{T}`"
)]
pub unsafe trait ImplementedBy<T>: Interface {
    /// For an instance that is a `Box<T>`.
    #[doc(hidden)]
    const VTABLE: &'static Vtable;
}

/// A type that implements the interface `I`: [`ImplementedBy`] the other way round.
pub trait Implements<I: Interface + ?Sized>:
    Send + Sync + Sized + 'static + sealed::Sealed<I>
{
}

impl<I: ImplementedBy<T> + ?Sized, T: Send + Sync + 'static> Implements<I> for T {}

pub(crate) mod sealed {
    use super::{ImplementedBy, Vtable};

    pub trait Sealed<I: ?Sized> {
        /// For an instance that is a `Box<Self>`.
        const VTABLE: &'static Vtable;
    }

    impl<I: ImplementedBy<T> + ?Sized, T> Sealed<I> for T {
        const VTABLE: &'static Vtable = I::VTABLE;
    }
}

pub struct InterfaceInfo {
    pub name: &'static str,
    pub id: TypeId,
    /// The JSON that a manifest has under `interfaces`.
    pub description: &'static [u8],
    pub methods: &'static [MethodInfo],
}

pub struct MethodInfo {
    pub name: &'static str,
    pub kind: Kind,
    pub index: usize,
    pub key: u64,
    /// Runs the default body. Its `this` is the address of the `Object` that lacks the method.
    pub fallback: Option<Function>,
}

impl MethodInfo {
    pub const fn new(
        interface: &shape::Interface,
        index: usize,
        fallback: Option<Function>,
    ) -> Self {
        let method = &interface.methods[index];
        let (name, kind) = (method.name, method.signature.kind);
        Self { name, kind, index, key: describe::key(method), fallback }
    }

    /// The function to call and its `this`, given what `object` has for this method.
    #[inline(always)]
    pub fn target(
        &self,
        object: &Object,
        found: Option<Function>,
    ) -> Result<(Function, *mut c_void), Failure> {
        match (found, self.fallback) {
            (Some(function), _) => Ok((function, object.this)),
            (None, Some(fallback)) => Ok((fallback, ptr::from_ref(object).cast_mut().cast())),
            (None, None) => Err(Failure::failed("the object has no method with this signature")),
        }
    }
}
