//! Libraries that were not built for objsys.

use std::error::Error;
use std::ffi::CString;
use std::fmt;
use std::path::Path;

use super::{HostClass, OpenOptions};
use crate::host::loader::{Library, OpenError, OpenErrorKind};
use crate::plugin::boundary::interface::{Implements, Interface};

/// Any shared library, loaded and unloaded as safely as a plugin.
///
/// The host writes an adapter that looks up its symbols and implements an interface, and
/// [`adapt`](Self::adapt) makes a class of that. Clones share one library, which is unmapped once
/// they, and every version made from it, are gone.
#[derive(Clone)]
pub struct AdoptedLibrary(Library);

impl AdoptedLibrary {
    /// Opens a private copy of exactly this file, as [`Plugin::open`](crate::Plugin::open) does.
    ///
    /// # Safety
    ///
    /// The library's code runs in this process. You trust it, as you would one that you link.
    pub unsafe fn open(path: impl AsRef<Path>) -> Result<Self, OpenError> {
        // SAFETY: the caller's promise.
        unsafe { Self::open_with(path, &OpenOptions::new()) }
    }

    /// [`open`](Self::open), with options.
    ///
    /// # Safety
    ///
    /// As for [`open`](Self::open), and what `options` vouch for is true.
    pub unsafe fn open_with(
        path: impl AsRef<Path>,
        options: &OpenOptions,
    ) -> Result<Self, OpenError> {
        let snapshot = options.snapshot(path.as_ref())?;
        // SAFETY: the caller's promises.
        unsafe { snapshot.load(&options.load) }.map(Self)
    }

    /// The path that it was opened by.
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// The address of a symbol, as a function pointer or a raw pointer `T`.
    ///
    /// # Safety
    ///
    /// `T` is the symbol's type, and the result is used only while the library is mapped: while
    /// `self` lives, or by an instance of a class from [`adapt`](Self::adapt).
    pub unsafe fn symbol<T: Copy>(&self, name: &str) -> Result<T, OpenError> {
        const { assert!(size_of::<T>() == size_of::<usize>(), "a symbol is a pointer") };
        let address = CString::new(name).ok().and_then(|name| self.0.symbol(&name));
        let missing = || OpenError::new(self.path(), OpenErrorKind::NoSuchSymbol(name.to_owned()));
        // SAFETY: the caller's promise, and the sizes are equal.
        address.map(|address| unsafe { std::mem::transmute_copy(&address) }).ok_or_else(missing)
    }

    /// A class whose instances `adapter` makes, and that each keep this library mapped.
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
