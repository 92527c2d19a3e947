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
/// Each method returns `Result<_, CallError>`. After a swap, the same handle calls the new version.
/// A handle refers to the object and not to its name: once the object is unloaded, every call
/// fails, even if a new object takes the name. Handles can be arguments and results of methods.
///
/// A handle's own functions are called as `Handle::name(&handle)`, so they never hide a method.
///
/// ```
/// use objsys::{Handle, HostClass, Registry};
///
/// #[objsys::interface]
/// trait Greeter {
///     fn greet(&self) -> String;
/// }
/// # struct English;
/// # impl Greeter for English { fn greet(&self) -> String { "hello".into() } }
///
/// let registry = Registry::new();
/// let class = HostClass::new::<dyn Greeter>(|| English);
/// let greeter: Handle<dyn Greeter> = registry.load("greeter", class)?;
/// assert_eq!(greeter.greet()?, "hello");
/// assert_eq!(Handle::name(&greeter), "greeter");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Handle<I: Interface + ?Sized> {
    pub(crate) caller: Caller,
    interface: PhantomData<fn(&I)>,
}

impl<I: Interface + ?Sized> Handle<I> {
    /// Makes an object with no name, such as a cursor or a connection for a method to return.
    ///
    /// The object is destroyed when its last handle is dropped, on the thread that drops it. Until
    /// then it keeps its plugin mapped. It is never swapped, it delays no swap, and a swap does not
    /// carry its state.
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
    /// # struct Echo;
    /// # impl Named for Echo { fn name(&self) -> String { "echo".into() } }
    /// # impl Effect for Echo {}
    /// let effect = Handle::<dyn Effect>::new(Echo);
    /// let named: Handle<dyn Named> = Handle::upcast(&effect);
    /// assert_eq!(named.name().unwrap(), "echo");
    /// ```
    pub fn upcast<J: ExtendedBy<I> + ?Sized>(handle: &Self) -> Handle<J> {
        Handle::from_reference(handle.caller.reference.clone())
    }

    /// Returns a *proxy*: a value that implements the trait itself, by calling this handle's
    /// object. Use it for code that takes a `&dyn Trait`, an `impl Trait` or a `Box<dyn Trait>`.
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
    /// # struct English;
    /// # impl Greeter for English { fn greet(&self) -> String { "hello".into() } }
    /// let handle = Handle::<dyn Greeter>::new(English);
    /// let greeter: Box<dyn Greeter> = Box::new(Handle::proxy(&handle));
    /// assert_eq!(greeter.greet(), "hello");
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

    /// This is sound for an object of any interface, because a method is called only if its key
    /// matches.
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
