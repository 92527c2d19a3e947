//! What `#[interface]` records about a trait.

use std::any::TypeId;
use std::ffi::c_void;
use std::ptr;

use super::failure::Failure;
use crate::plugin::abi::shape::{self, Link};
use crate::plugin::abi::{Function, Kind, Object, Vtable, describe};
use crate::plugin::handle::family::Position;
use crate::plugin::handle::proxy::Proxy;
use crate::plugin::handle::proxy_class::ProxyClass;

/// Implemented for `dyn Trait` by [`#[interface]`](macro@crate::interface). Use it as a bound in
/// code that works with any interface.
///
/// ```
/// use objsys::{Handle, Interface};
///
/// fn describe<I: Interface + ?Sized>(object: &Handle<I>) -> String {
///     format!("a handle to {}", Handle::name(object))
/// }
/// # #[objsys::interface] trait Greeter {}
/// # struct English;
/// # impl Greeter for English {}
/// assert_eq!(describe(&Handle::<dyn Greeter>::new(English)), "a handle to (unnamed)");
/// ```
///
/// # Safety
///
/// Only that macro may implement this trait.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an interface",
    note = "mark the trait `#[objsys::interface]`, and name it as `dyn Trait`",
    note = "a trait of another crate, such as `io::Write`, cannot be an interface; pass the data, a `File` or a closure, or declare a trait of your own"
)]
pub unsafe trait Interface: 'static {
    /// The trait's methods in the form that a [`Handle`](crate::Handle) offers: each returns a
    /// `Result`.
    type Methods: Send + Sync;
    /// The same methods, in the form that a pinned handle offers.
    type PinnedMethods: Send + Sync;
    /// What [`Handle::proxy`](crate::Handle::proxy) returns, which implements the trait.
    type Proxy: Proxy;
    /// The same methods, for the handle of an interface that extends this one.
    #[doc(hidden)]
    type MethodsAt<const PINNED: bool, At: Position>;
    /// Whether a method takes `&mut self`, so that each instance has a lock.
    #[doc(hidden)]
    const LOCKED: bool;
    /// The number of entries in a vtable.
    #[doc(hidden)]
    const ENTRIES: usize;
    /// The vtable for an instance that is a boxed `Arc<Pointer<Self>>`.
    #[doc(hidden)]
    const DYN_VTABLE: &'static Vtable;
    #[doc(hidden)]
    const SHAPE: Link<shape::Interface>;
    #[doc(hidden)]
    const INFO: &'static InterfaceInfo;
}

/// Implemented for `dyn Trait` whenever the interface `I` is `Trait`, or extends it.
/// [`#[interface]`](macro@crate::interface) writes the impls.
///
/// ```
/// use objsys::{Handle, Interface, bounds::ExtendedBy};
///
/// #[objsys::interface]
/// trait Named {
///     fn name(&self) -> String;
/// }
///
/// fn as_named<I: Interface + ?Sized>(handle: &Handle<I>) -> Handle<dyn Named>
/// where
///     dyn Named: ExtendedBy<I>,
/// {
///     Handle::upcast(handle)
/// }
/// ```
#[diagnostic::on_unimplemented(message = "`{I}` does not extend `{Self}`")]
pub trait ExtendedBy<I: ?Sized>: Interface {}

/// Implemented for `dyn Trait` whenever `T` implements the interface `Trait`. As a bound,
/// [`Implements`] is usually easier to read.
///
/// ```
/// # #[objsys::interface] trait Greeter {}
/// # struct English;
/// # impl Greeter for English {}
/// fn check<T, I: objsys::ImplementedBy<T> + ?Sized>() {}
/// check::<English, dyn Greeter>();
/// ```
///
/// # Safety
///
/// Only [`#[interface]`](macro@crate::interface) may implement this trait.
#[diagnostic::on_unimplemented(
    message = "`{T}` does not implement the interface `{Self}`",
    note = "mark the trait `#[objsys::interface]`, and implement it for `{T}`"
)]
pub unsafe trait ImplementedBy<T>: Interface {
    /// The vtable for an instance that is a `Box<T>`, or a `Box<Locked<T>>` if the interface is
    /// `LOCKED`.
    #[doc(hidden)]
    const VTABLE: &'static Vtable;
}

/// A type that implements the interface `I`. `T: Implements<I>` follows from [`I:
/// ImplementedBy<T>`](ImplementedBy).
///
/// ```
/// use objsys::{Handle, Implements, Interface};
///
/// fn with_default<I: Interface + ?Sized, T: Implements<I> + Default>() -> Handle<I> {
///     Handle::new(T::default())
/// }
/// # #[objsys::interface] trait Greeter {}
/// # #[derive(Default)] struct English;
/// # impl Greeter for English {}
/// let greeter = with_default::<dyn Greeter, English>();
/// ```
pub trait Implements<I: Interface + ?Sized>:
    Send + Sync + Sized + 'static + sealed::Sealed<I>
{
}

impl<I: ImplementedBy<T> + ?Sized, T: Send + Sync + 'static> Implements<I> for T {}

pub(crate) mod sealed {
    use super::{ImplementedBy, Vtable};

    pub trait Sealed<I: ?Sized> {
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
    /// The interface's own methods, followed by those of each supertrait.
    pub methods: &'static [MethodInfo],
    /// Set in a host, if instances have a lock and a default body may call the object.
    pub proxy_class: Option<ProxyClass>,
}

#[derive(Clone, Copy)]
pub struct MethodInfo {
    pub name: &'static str,
    pub kind: Kind,
    pub index: usize,
    pub key: u64,
    /// Runs the default body. Its `this` is the address of the `Object` that lacks the method.
    pub fallback: Option<Function>,
    /// Whether the default body mentions `self`, and so may call the object.
    pub default_uses_self: bool,
    /// Set if the method has native parameters.
    pub identify: Option<shape::Identify>,
}

impl MethodInfo {
    pub const fn new(
        interface: &shape::Interface,
        index: usize,
        fallbacks: &[Option<Function>],
    ) -> Self {
        let fallback = if fallbacks.is_empty() { None } else { fallbacks[index] };
        let method = &interface.methods[index];
        let (name, kind) = (method.name, method.signature.kind);
        let shape::Method { default_uses_self, identify, .. } = *method;
        Self {
            name,
            kind,
            index,
            key: describe::key(method),
            fallback,
            default_uses_self,
            identify,
        }
    }

    /// The same method, in a list where its interface's methods begin at `start`.
    pub const fn starting_at(self, start: usize) -> Self {
        Self { index: start + self.index, ..self }
    }

    /// Chooses the function to call, and its `this`. `found` is the object's own function for this
    /// method, if it has one. Otherwise the default body is used.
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
