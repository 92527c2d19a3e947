//! The registry: named objects, and everything that a host does to them.

mod adapt;
mod builder;
mod class;
mod core;
pub(crate) mod directory;
mod retirement;
mod status;

use std::fmt;
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex};

use serde::Serialize;

pub use builder::RegistryBuilder;
pub use class::Class;
pub use retirement::Retirement;
pub use status::{ObjectStatus, Status};

use self::core::{Core, encode_config};
use crate::host::error::Error;
use crate::host::events::Event;
use crate::host::object::{Interposer, reference_to};
use crate::host::source::{HostClass, Source};
use crate::host::swap::{Job, PendingSwap, Scope, SwapOptions, SwapReport};
use crate::host::wait::{after, lock};
use crate::plugin::boundary::interface::{Implements, Interface, InterfaceInfo};
use crate::plugin::boundary::shared::Reference;
use crate::plugin::handle::Handle;

/// A set of named objects, with a domain of generations of its own.
///
/// Share it between threads by reference or in an `Arc`. Dropping it unloads all its objects.
pub struct Registry(Arc<Core>);

impl Registry {
    /// An empty registry with the default settings.
    pub fn new() -> Self {
        Self::builder().build()
    }

    /// Starts from the default settings.
    pub fn builder() -> RegistryBuilder {
        RegistryBuilder::default()
    }

    /// Checks `source` against the interface `I`, and makes an object of it.
    pub fn load<I: Interface + ?Sized>(
        &self,
        name: &str,
        source: impl Into<Source>,
    ) -> Result<Handle<I>, Error> {
        self.load_with(name, source, &())
    }

    /// [`load`](Self::load), with a configuration for the [constructor](crate::Construct) of this
    /// version and of all later ones.
    pub fn load_with<I: Interface + ?Sized>(
        &self,
        name: &str,
        source: impl Into<Source>,
        config: &(impl Serialize + ?Sized),
    ) -> Result<Handle<I>, Error> {
        self.load_erased(name, I::INFO, &source.into(), &encode_config(name, config)?)
            .map(Handle::from_reference)
    }

    /// [`load_with`](Self::load_with), for an interface and a configuration that have no type.
    pub(crate) fn load_erased(
        &self,
        name: &str,
        interface: &'static InterfaceInfo,
        source: &Source,
        config: &[u8],
    ) -> Result<Reference, Error> {
        let _span = tracing::info_span!("load", object = name).entered();
        self.0.runtime.check_usable()?;
        let blueprint = source.choose(name, interface, None, &self.0.runtime.adaptors)?;
        let new_object = self.0.construct(name, interface, &blueprint, config)?;
        self.0.insert(new_object).map(reference_to)
    }

    /// Makes an object of one of the host's values. To carry its state across a swap,
    /// [`load`](Self::load) a [`HostClass`] instead.
    pub fn register<I: Interface + ?Sized>(
        &self,
        name: &str,
        value: impl Implements<I>,
    ) -> Result<Handle<I>, Error> {
        let value = Mutex::new(Some(value));
        let once = move || Ok(lock(&value).take().ok_or("the value has been used")?);
        self.load(name, HostClass::try_new::<I>(once))
    }

    /// A class from which many objects can be created, and then updated in one call.
    pub fn class<I: Interface + ?Sized>(
        &self,
        source: impl Into<Source>,
    ) -> Result<Class<I>, Error> {
        self.0.runtime.check_usable()?;
        let blueprint =
            source.into().choose(I::INFO.name, I::INFO, None, &self.0.runtime.adaptors)?;
        Ok(Class::new(self.0.clone(), blueprint))
    }

    /// Looks an object up. Keep the handle: a look-up costs many calls.
    pub fn get<I: Interface + ?Sized>(&self, name: &str) -> Result<Handle<I>, Error> {
        self.0.runtime.check_usable()?;
        self.0.names.get(name, I::INFO).map(Handle::from_reference)
    }

    /// Replaces an object's version while it is being called.
    ///
    /// On `Ok`, every later call reaches the new version, and no call failed, ran twice or lost its
    /// effect. On `Err`, the old version serves on with its state whole. Swaps of one object queue.
    ///
    /// State is carried if both versions have [`Transfer`](crate::Transfer), which pauses callers
    /// briefly. If only the old one has it, the swap is refused. Otherwise it waits for no call and
    /// pauses no caller.
    pub fn swap(&self, name: &str, source: impl Into<Source>) -> Result<SwapReport, Error> {
        self.swap_with(name, source, &SwapOptions::new())
    }

    /// [`swap`](Self::swap), with options.
    pub fn swap_with(
        &self,
        name: &str,
        source: impl Into<Source>,
        options: &SwapOptions,
    ) -> Result<SwapReport, Error> {
        self.swap_group([(name, source)], options)
    }

    /// Swaps several objects, all together or not at all.
    ///
    /// Those with state are saved at one moment, with no call inside any of them. Those without
    /// are published one after another, and before those with.
    pub fn swap_group(
        &self,
        group: impl IntoIterator<Item = (impl AsRef<str>, impl Into<Source>)>,
        options: &SwapOptions,
    ) -> Result<SwapReport, Error> {
        self.job(group, options)?.run()
    }

    /// Queues a swap and returns at once. This is the way to swap from inside a call.
    ///
    /// Any number of started swaps share a few threads.
    pub fn start_swap(
        &self,
        name: &str,
        source: impl Into<Source>,
        options: &SwapOptions,
    ) -> PendingSwap {
        self.start_swap_group([(name, source)], options)
    }

    /// Queues a [`swap_group`](Self::swap_group) and returns at once.
    pub fn start_swap_group(
        &self,
        group: impl IntoIterator<Item = (impl AsRef<str>, impl Into<Source>)>,
        options: &SwapOptions,
    ) -> PendingSwap {
        PendingSwap::start(self.job(group, options))
    }

    /// Removes an object, and returns at once. Later calls fail with
    /// [`Unloaded`](crate::CallError::Unloaded), and calls in flight finish.
    pub fn unload(&self, name: &str) -> Result<Retirement, Error> {
        self.0.unload(name).map(Retirement)
    }

    /// Shows `interposer` every later call to an object, outside those attached before it.
    pub fn attach(&self, name: &str, interposer: &Arc<impl Interposer>) -> Result<(), Error> {
        let attached = self.0.find(name)?.attach(&self.0.runtime.control(), interposer);
        if attached { Ok(()) } else { Err(Error::Unloaded { object: name.to_owned() }) }
    }

    /// Takes `interposer` off an object, and returns whether it was on it. It still sees the end
    /// of the calls that it saw begin.
    pub fn detach(&self, name: &str, interposer: &Arc<impl Interposer>) -> Result<bool, Error> {
        Ok(self.0.find(name)?.detach(&self.0.runtime.control(), interposer))
    }

    /// The objects, swaps, retirements and recent events. It waits for no call, so it also works
    /// during a stall. In a forked child it is empty.
    pub fn status(&self) -> Status {
        status::take(&self.0.runtime, &self.0.names, &self.0.swaps.queue)
    }

    /// Receives every later event. A receiver that falls 1,024 events behind misses the next ones.
    pub fn subscribe(&self) -> Receiver<Event> {
        self.0.runtime.journal.subscribe()
    }

    /// Whether calls take the tuned path or the portable one.
    pub fn path(&self) -> generations::Path {
        self.0.runtime.domain.path()
    }

    #[allow(dead_code, reason = "only the watcher, which is optional, uses it")]
    pub(crate) fn contains(&self, name: &str) -> bool {
        self.0.names.contains(name)
    }

    fn job(
        &self,
        group: impl IntoIterator<Item = (impl AsRef<str>, impl Into<Source>)>,
        options: &SwapOptions,
    ) -> Result<Job, Error> {
        self.0.runtime.check_usable()?;
        let find = |(name, source): (_, _)| {
            Ok((self.0.names.find(AsRef::as_ref(&name))?, Into::into(source)))
        };
        let targets = group.into_iter().map(find).collect::<Result<_, Error>>()?;
        Job::new(&self.0.swaps, targets, options, after(options.deadline), Scope::Named)
    }
}

impl Default for Registry {
    fn default() -> Self {
        Self::new()
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Registry").field("path", &self.path()).finish_non_exhaustive()
    }
}
