//! Constructors, and what they are given.

use std::error::Error;
use std::ffi::c_void;
use std::fmt;
use std::mem::transmute;

use serde::de::DeserializeOwned;

use crate::plugin::abi::{Creation, Function, Kind, LOOKUP, Outcome, Reply, Slice, table};
use crate::plugin::boundary::codec;
use crate::plugin::boundary::failure::{Failure, conclude, describe};
use crate::plugin::boundary::interface::{Interface, MethodInfo};
use crate::plugin::boundary::shared::Reference;
use crate::plugin::handle::Handle;
use crate::plugin::handle::caller::call_by_key;
use crate::plugin::store::raw::Owner;

/// A constructor that takes a configuration, and may fail.
///
/// A class that is exported without `+ Construct` is made by [`Default`]. Every version of an
/// object is constructed from the configuration that the object was created with.
///
/// ```
/// use objsys::{Construct, Context, HostClass, Registry};
///
/// #[objsys::interface]
/// trait Greeter {
///     fn greet(&self) -> String;
/// }
///
/// struct Fixed(String);
///
/// impl Construct for Fixed {
///     type Config = String;
///
///     fn construct(greeting: String, _: Context) -> Result<Self, Box<dyn std::error::Error>> {
///         Ok(Self(greeting))
///     }
/// }
/// # impl Greeter for Fixed { fn greet(&self) -> String { self.0.clone() } }
///
/// let registry = Registry::new();
/// let class = HostClass::<Fixed>::constructed::<dyn Greeter>();
/// let greeter = registry.load_with::<dyn Greeter>("greeter", class, "hello")?;
/// assert_eq!(greeter.greet()?, "hello");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[diagnostic::on_unimplemented(
    note = "implement `objsys::Construct` for `{Self}`, or remove `+ Construct`"
)]
pub trait Construct: Sized {
    /// Any serde type. If the host gives no configuration, the constructor gets `()`, `None`, or a
    /// struct whose fields all have their defaults.
    type Config: DeserializeOwned;

    /// Makes one instance.
    ///
    /// # Errors
    ///
    /// Return an error to refuse the load or the swap. The host receives the error's message, and
    /// the messages of its sources.
    fn construct(config: Self::Config, context: Context) -> Result<Self, Box<dyn Error>>;
}

/// An object's access to its registry and to its own stores. A [constructor](Construct) receives
/// it, and may keep it. It keeps neither the registry nor the stores alive.
///
/// ```
/// # let (registry, context) =
/// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
/// // In `Construct::construct`:
/// let orders = context.counter("orders")?;
/// println!("{} has had {orders:?}", context.name());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Context {
    name: String,
    directory: Reference,
    pub(crate) owner: Owner,
}

/// Why [`Context::lookup`] failed: there is no object of that name, or the object has another
/// interface.
///
/// ```
/// # let (registry, context) =
/// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
/// # #[objsys::interface] trait Clock {}
/// let error: objsys::LookupError = context.lookup::<dyn Clock>("clock").unwrap_err();
/// assert!(error.to_string().contains("clock"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LookupError(String);

impl Context {
    /// The object's own name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Finds another object in the same registry. The object may belong to a plugin or to the host.
    ///
    /// ```
    /// # let (registry, context) =
    /// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
    /// #[objsys::interface]
    /// trait Clock {
    ///     fn now(&self) -> u64;
    /// }
    /// # struct Noon;
    /// # impl Clock for Noon { fn now(&self) -> u64 { 12 } }
    /// # registry.load::<dyn Clock>("clock", objsys::HostClass::new::<dyn Clock>(|| Noon))?;
    ///
    /// let clock = context.lookup::<dyn Clock>("clock")?;
    /// assert_eq!(clock.now()?, 12);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If there is no object of that name, or it does not have the interface `I`.
    pub fn lookup<I: Interface + ?Sized>(&self, name: &str) -> Result<Handle<I>, LookupError> {
        type Lookup = unsafe extern "C" fn(*mut c_void, Slice, Slice, *mut Reply) -> Outcome;
        const METHOD: MethodInfo = MethodInfo {
            name: "lookup",
            kind: Kind::Short,
            index: 0,
            key: LOOKUP,
            fallback: None,
            default_uses_self: false,
            identify: None,
        };
        let (name, interface) = (Slice::new(name.as_bytes()), Slice::new(I::INFO.description));
        // SAFETY: the ABI gives this key this signature, with a handle as its result.
        unsafe {
            call_by_key(&self.directory, &METHOD, |function, this, reply| {
                transmute::<Function, Lookup>(function)(this, name, interface, reply)
            })
        }
        .map_err(|failure| LookupError(failure.explain()))
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("name", &self.name).finish_non_exhaustive()
    }
}

/// Boxes what `make` returns, as the outcome of a class's `create`.
pub fn create<T>(make: impl FnOnce() -> Result<T, Box<dyn Error>>) -> Outcome {
    conclude(|| {
        let instance = make().map_err(|error| Failure::failed(describe(&*error)))?;
        Ok(Box::into_raw(Box::new(instance)).expose_provenance() as u64)
    })
}

/// # Safety
///
/// `creation` is as the ABI describes it.
pub unsafe extern "C" fn construct<T: Construct>(creation: *const Creation) -> Outcome {
    // SAFETY: the caller's promise.
    let parts = unsafe {
        table::read(creation).map(|Creation { name, config, directory, owner, .. }| {
            (name.to_text(), config.items(), Reference::retain(directory), Owner::retain(owner))
        })
    };
    create(|| {
        let (name, config, directory, owner) =
            parts.ok_or("the host's creation table is too small")?;
        T::construct(codec::decode_config(config)?, Context { name, directory, owner })
    })
}

/// The same as [`Default`], but its compile error also mentions `Construct`.
#[diagnostic::on_unimplemented(
    message = "there is no way to construct `{Self}`",
    note = "implement `Default`, or implement `objsys::Construct` and add `+ Construct`"
)]
pub trait ByDefault: Default {}

#[diagnostic::do_not_recommend]
impl<T: Default> ByDefault for T {}

pub extern "C" fn construct_default<T: ByDefault>(_: *const Creation) -> Outcome {
    create(|| Ok(T::default()))
}
