//! Registering an adaptor, which lets classes with an old interface serve callers of a new one.

use super::Registry;
use crate::host::error::Error;
use crate::host::object::Adaptor;
use crate::plugin::boundary::interface::{Implements, Interface};
use crate::plugin::handle::proxy::HasProxy;

impl Registry {
    /// Registers an adaptor, so that classes with the interface `Old` can serve wherever `New` is
    /// expected. It applies to every later load, swap and class update in this registry, including
    /// those that a watcher makes.
    ///
    /// `wrap` runs once for each instance of such a class, after the instance's state has been
    /// restored. It is given a [proxy](crate::Handle::proxy) that implements the old trait, and
    /// returns the adaptor: a value that implements the new trait. State and notices go to the
    /// instance, and not to the adaptor, so the adaptor's own fields are not carried across a swap.
    ///
    /// Adaptors can be chained. With one from `v1` to `v2` and one from `v2` to `v3`, a `v1` plugin
    /// can serve as `v3`. Each class gets the shortest chain that works. Registering a second
    /// adaptor between the same two interfaces replaces the first for versions that are made later.
    ///
    /// # Errors
    ///
    /// [`Error::Interface`] if `Old` already fits `New`, since the adaptor would never be used.
    ///
    /// # Examples
    ///
    /// ```
    /// use objsys::{HostClass, Registry};
    ///
    /// mod v1 {
    ///     #[objsys::interface]
    ///     pub trait Clock {
    ///         fn seconds(&self) -> u32;
    ///     }
    /// }
    ///
    /// #[objsys::interface]
    /// pub trait Clock {
    ///     fn milliseconds(&self) -> u64;
    /// }
    ///
    /// struct FromV1<T>(T);
    ///
    /// impl<T: v1::Clock> Clock for FromV1<T> {
    ///     fn milliseconds(&self) -> u64 {
    ///         u64::from(self.0.seconds()) * 1000
    ///     }
    /// }
    ///
    /// let registry = Registry::new();
    /// registry.adapt::<dyn v1::Clock, dyn Clock, _>(FromV1)?;
    /// # struct Stopped;
    /// # impl v1::Clock for Stopped { fn seconds(&self) -> u32 { 2 } }
    /// # let old_plugin = HostClass::new::<dyn v1::Clock>(|| Stopped);
    /// let clock = registry.load::<dyn Clock>("clock", old_plugin)?;
    /// assert_eq!(clock.milliseconds()?, 2000);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn adapt<Old, New, T>(
        &self,
        wrap: impl Fn(Old::Proxy) -> T + Send + Sync + 'static,
    ) -> Result<(), Error>
    where
        Old: HasProxy + ?Sized,
        New: Interface + ?Sized,
        T: Implements<New>,
    {
        self.0.runtime.check_usable()?;
        let adaptor = Adaptor::new::<Old, New, T>(wrap).map_err(|mismatch| Error::Interface {
            object: New::INFO.name.to_owned(),
            class: format!("an adaptor from `{}`", Old::INFO.name),
            mismatch,
        })?;
        self.0.runtime.adaptors.add(adaptor);
        Ok(())
    }
}
