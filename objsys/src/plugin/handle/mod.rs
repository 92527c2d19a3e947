//! Typed handles: the one way to call an object, in hosts and in plugins.

pub mod caller;
pub mod error;
pub mod family;
mod future;
pub mod objects;
pub mod proxy;
pub mod proxy_class;

use std::marker::PhantomData;
use std::ops::Deref;
use std::{fmt, ptr};

use crate::plugin::abi::{self, shape::Type};
use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::instance::Locked;
use crate::plugin::boundary::interface::{ExtendedBy, Implements, Interface};
use crate::plugin::boundary::scope::Scope;
use crate::plugin::boundary::shared::Reference;
use crate::plugin::boundary::value::{Lift, Value};
use caller::Caller;
use proxy::{Forwarder, HasProxy, Proxy};

/// A reference to an object, with the methods of its interface `I`.
///
/// Each method returns `Result<_, CallError>`. A handle follows its object's swaps. It belongs to
/// the object and not to its name: once unloaded, always unloaded. Handles can be arguments and
/// results of methods.
///
/// A handle's own functions are called as `Handle::name(&handle)`, so they never hide a method.
pub struct Handle<I: Interface + ?Sized> {
    pub(crate) caller: Caller,
    interface: PhantomData<fn(&I)>,
}

impl<I: Interface + ?Sized> Handle<I> {
    /// Makes an object with no name, such as a cursor or a connection for a method to return.
    ///
    /// It is destroyed when its last handle is dropped, on that thread. Until then it keeps its
    /// plugin mapped, as an open file keeps a kernel module. It is never swapped, delays no swap,
    /// and is no part of the state that a swap carries.
    ///
    /// ```
    /// use objsys::Handle;
    ///
    /// #[objsys::interface]
    /// trait Greeter {
    ///     fn greet(&self) -> String;
    /// }
    ///
    /// struct English;
    /// impl Greeter for English {
    ///     fn greet(&self) -> String {
    ///         "hello".into()
    ///     }
    /// }
    ///
    /// let greeter = Handle::<dyn Greeter>::new(English);
    /// assert_eq!(greeter.greet()?, "hello");
    /// # Ok::<(), objsys::CallError>(())
    /// ```
    pub fn new<T: Implements<I>>(value: T) -> Self {
        // SAFETY: the vtable is for a box of the value, with a lock if the interface needs one.
        Self::from_reference(unsafe {
            match I::LOCKED {
                true => Reference::share(Locked::new(value), T::VTABLE),
                false => Reference::share(value, T::VTABLE),
            }
        })
    }

    /// A handle to the same object, for an interface that `I` extends.
    ///
    /// ```
    /// use objsys::Handle;
    ///
    /// #[objsys::interface]
    /// trait Named {
    ///     fn name(&self) -> String;
    /// }
    ///
    /// #[objsys::interface]
    /// trait Effect: Named {}
    ///
    /// fn as_named(effect: &Handle<dyn Effect>) -> Handle<dyn Named> {
    ///     Handle::upcast(effect)
    /// }
    /// ```
    pub fn upcast<J: ExtendedBy<I> + ?Sized>(handle: &Self) -> Handle<J> {
        Handle::from_reference(handle.caller.reference.clone())
    }

    /// A value that implements the trait by calling this handle's object, for code that takes a
    /// `&dyn Trait`, an `impl Trait` or a `Box<dyn Trait>`.
    ///
    /// An interface that has an `async fn` asks for its proxy with `#[objsys::interface(proxy)]`.
    ///
    /// # Panics
    ///
    /// The proxy's methods panic where the handle's would return an error.
    ///
    /// ```
    /// use objsys::Handle;
    ///
    /// #[objsys::interface]
    /// trait Greeter {
    ///     fn greet(&self) -> String;
    /// }
    ///
    /// fn as_trait(greeter: &Handle<dyn Greeter>) -> Box<dyn Greeter> {
    ///     Box::new(Handle::proxy(greeter))
    /// }
    /// ```
    pub fn proxy(handle: &Self) -> I::Proxy
    where
        I: HasProxy,
    {
        I::Proxy::__new(Forwarder::new(handle.clone(), false))
    }

    /// The name that the object was given in its registry, or `(unnamed)`.
    pub fn name(handle: &Self) -> String {
        handle.caller.reference.name()
    }

    /// Sound for an object of any interface, since a method is only called if its key matches.
    pub(crate) fn from_reference(reference: Reference) -> Self {
        Self { caller: Caller::new(reference, I::INFO), interface: PhantomData }
    }
}

impl<I: Interface + ?Sized> Deref for Handle<I> {
    type Target = I::Methods;

    #[inline(always)]
    fn deref(&self) -> &I::Methods {
        // SAFETY: `#[interface]` makes `Methods` a transparent wrapper of a `Caller`.
        unsafe { &*ptr::from_ref(&self.caller).cast() }
    }
}

impl<I: Interface + ?Sized> Clone for Handle<I> {
    fn clone(&self) -> Self {
        Self::from_reference(self.caller.reference.clone())
    }
}

impl<I: Interface + ?Sized> fmt::Debug for Handle<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Handle<dyn {}>({:?})", I::INFO.name, Self::name(self))
    }
}

// A panic in a method is caught before it reaches the handle, which has no state of its own.
impl<I: Interface + ?Sized> std::panic::UnwindSafe for Handle<I> {}
impl<I: Interface + ?Sized> std::panic::RefUnwindSafe for Handle<I> {}

// SAFETY: the view is the ABI handle, which `self` keeps alive.
unsafe impl<I: Interface + ?Sized> Value for Handle<I> {
    type Raw = *const abi::Handle;
    const TYPE: &'static Type = &Type::Handle(I::SHAPE);

    fn __lend(&self, _: &Scope) -> Result<Self::Raw, Failure> {
        Ok(self.caller.reference.as_ptr())
    }

    unsafe fn __lift(raw: &Self::Raw, _: &Scope) -> Result<Self, Failure> {
        if raw.is_null() {
            return Err(Failure::failed("a handle is null"));
        }
        // SAFETY: the caller's promise about the view.
        Ok(Self::from_reference(unsafe { Reference::retain(*raw) }))
    }
}

// SAFETY: the result counts a reference of its own.
unsafe impl<I: Interface + ?Sized> Lift<'_> for Handle<I> {}
