//! Libraries that were not built for objsys.

use std::error::Error;
use std::ffi::CString;
use std::fmt;
use std::path::Path;

use super::{HostClass, OpenOptions};
use crate::host::loader::{Library, OpenError, OpenErrorKind};
use crate::plugin::boundary::interface::{Implements, Interface};

/// A shared library that was not built for objsys, and that is loaded and unloaded as safely as a
/// plugin.
///
/// The host writes an *adapter*: a type that implements an interface by calling the library's
/// symbols. [`adapt`](Self::adapt) turns the adapter into a class.
///
/// Clones share one library. The library is unmapped once all the clones, and all the versions that
/// were made from it, are gone.
///
/// ```
/// use objsys::{AdoptedLibrary, Registry};
///
/// #[objsys::interface]
/// trait Effect {
///     fn apply(&self, sample: f32) -> f32;
/// }
///
/// struct Adapter(extern "C" fn(f32) -> f32);
///
/// impl Effect for Adapter {
///     fn apply(&self, sample: f32) -> f32 {
///         (self.0)(sample)
///     }
/// }
///
/// # let path = plugin_builder::c("tests/fixtures/c/halve.c", &[]);
/// // SAFETY: the library is trusted.
/// let library = unsafe { AdoptedLibrary::open(path)? };
/// // SAFETY: the library has `float halve(float)`, and only the adapter keeps that pointer.
/// let class = library.adapt::<dyn Effect, _>(|it| Ok(Adapter(unsafe { it.symbol("halve")? })));
///
/// let registry = Registry::new();
/// let effect = registry.load::<dyn Effect>("effect", class)?;
/// assert_eq!(effect.apply(3.0)?, 1.5);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct AdoptedLibrary(Library);

impl AdoptedLibrary {
    /// Opens a private copy of exactly this file, as [`Plugin::open`](crate::Plugin::open) does.
    ///
    /// # Safety
    ///
    /// The library's code runs in this process. You must trust it as much as a library that you
    /// link.
    ///
    /// # Errors
    ///
    /// The file cannot be read, is not a complete shared library for this system, or cannot be
    /// linked. [`OpenError::kind`] says which.
    pub unsafe fn open(path: impl AsRef<Path>) -> Result<Self, OpenError> {
        // SAFETY: the caller's promise.
        unsafe { Self::open_with(path, &OpenOptions::new()) }
    }

    /// Like [`open`](Self::open), with options.
    ///
    /// # Safety
    ///
    /// As for [`open`](Self::open). In addition, every promise that `options` makes about the
    /// library must be true.
    ///
    /// # Errors
    ///
    /// As for [`open`](Self::open), or the file does not have the digest that `options` requires.
    pub unsafe fn open_with(
        path: impl AsRef<Path>,
        options: &OpenOptions,
    ) -> Result<Self, OpenError> {
        let snapshot = options.snapshot(path.as_ref())?;
        // SAFETY: the caller's promises.
        unsafe { snapshot.load(&options.load) }.map(Self)
    }

    /// The path with which the library was opened.
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// The address of a symbol, as a function pointer or a raw pointer `T`.
    ///
    /// # Safety
    ///
    /// `T` must be the symbol's type. The result may be used only while the library is mapped,
    /// which means while `self` lives, or by an instance of a class from [`adapt`](Self::adapt).
    ///
    /// # Errors
    ///
    /// The library has [no such symbol](OpenErrorKind::NoSuchSymbol).
    pub unsafe fn symbol<T: Copy>(&self, name: &str) -> Result<T, OpenError> {
        const { assert!(size_of::<T>() == size_of::<usize>(), "a symbol is a pointer") };
        let address = CString::new(name).ok().and_then(|name| self.0.symbol(&name));
        let missing = || OpenError::new(self.path(), OpenErrorKind::NoSuchSymbol(name.to_owned()));
        // SAFETY: the caller's promise, and the sizes are equal.
        address.map(|address| unsafe { std::mem::transmute_copy(&address) }).ok_or_else(missing)
    }

    /// Makes a class whose instances come from `adapter`. Each instance keeps this library mapped.
    /// See the [example](Self) above.
    pub fn adapt<I, T>(
        &self,
        adapter: impl Fn(&Self) -> Result<T, Box<dyn Error>> + Send + Sync + 'static,
    ) -> HostClass<T>
    where
        I: Interface + ?Sized,
        T: Implements<I>,
    {
        let library = self.clone();
        let mut class = HostClass::try_new::<I>(move || adapter(&library));
        class.library = Some(self.0.clone());
        class
    }
}

impl fmt::Debug for AdoptedLibrary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AdoptedLibrary").field(&self.path()).finish()
    }
}
