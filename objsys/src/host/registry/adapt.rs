//! How a host says that an old interface can serve as a new one.

use super::Registry;
use crate::host::error::Error;
use crate::host::object::Adaptor;
use crate::plugin::boundary::interface::{Implements, Interface};
use crate::plugin::handle::proxy::HasProxy;

impl Registry {
    /// Lets classes of the interface `Old` serve wherever `New` is expected: in every later load,
    /// swap and class update of this registry, and in its watchers.
    ///
    /// For each instance of such a class, `wrap` is given a [proxy](crate::Handle::proxy) that
    /// implements the old trait, and returns a value that implements the new one. It runs after the
    /// instance's state has been restored. State and notices go to the instance, and what the
    /// adaptor keeps for itself is not carried.
    ///
    /// Adaptors combine, so one from `v1` to `v2` and one from `v2` to `v3` let a `v1` plugin serve
    /// as `v3`. A class gets as few as it needs. A second adaptor between the same two interfaces
    /// replaces the first in later loads and swaps. A [`Class`](crate::Class) keeps the first until
    /// its next update.
    ///
    /// # Errors
    ///
    /// [`Error::Interface`] if `Old` fits `New` as it is, since the adaptor would never be used.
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
