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
#[diagnostic::on_unimplemented(
    note = "implement `objsys::Construct` for `{Self}`, or remove `+ Construct`"
)]
pub trait Construct: Sized {
    /// Any serde type. If the host gives none, it is read as `()`, `None`, or an empty struct.
    type Config: DeserializeOwned;

    /// Makes one instance. The host receives an error as its message and those of its sources.
    fn construct(config: Self::Config, context: Context) -> Result<Self, Box<dyn Error>>;
}

/// An object's view of its registry and of its own stores. It can be kept, and keeps neither alive.
#[derive(Clone)]
pub struct Context {
    name: String,
    directory: Reference,
    pub(crate) owner: Owner,
}

/// Why [`Context::lookup`] found no object: there is none, or its interface is another.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LookupError(String);

impl Context {
    /// The object's own name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Finds another object of the registry, whether a plugin's or the host's.
    pub fn lookup<I: Interface + ?Sized>(&self, name: &str) -> Result<Handle<I>, LookupError> {
        type Lookup = unsafe extern "C" fn(*mut c_void, Slice, Slice, *mut Reply) -> Outcome;
        const METHOD: MethodInfo = MethodInfo {
            name: "lookup",
            kind: Kind::Short,
            index: 0,
            key: LOOKUP,
            fallback: None,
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

/// [`Default`], with an error that says what else would do.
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
