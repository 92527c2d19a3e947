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

/// A set of named objects, which can be called, swapped and unloaded.
///
/// Each registry has its own domain of generations, so a slow call in one registry delays no swap
/// or unload in another.
///
/// Share a registry between threads by reference or in an `Arc`. Dropping it unloads all its
/// objects.
///
/// Wherever a method takes a [`Source`], you can give it a [`Plugin`](crate::Plugin). The examples
/// here give it a [`HostClass`] instead, from the closure `fixed` below.
///
/// Every method that returns an [`Error`] fails with [`Error::Forked`] in a forked child, and with
/// [`Error::InsidePlugin`] in a plugin.
///
/// ```
/// use objsys::{HostClass, Registry};
///
/// #[objsys::interface]
/// trait Clock {
///     fn now(&self) -> u64;
/// }
///
/// struct Fixed(u64);
///
/// impl Clock for Fixed {
///     fn now(&self) -> u64 {
///         self.0
///     }
/// }
///
/// let fixed = |time| HostClass::new::<dyn Clock>(move || Fixed(time));
/// let registry = Registry::new();
/// let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// registry.swap("clock", fixed(2))?;
/// assert_eq!(clock.now()?, 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Registry(Arc<Core>);

impl Registry {
    /// An empty registry with the default settings.
    ///
    /// ```
    /// let registry = objsys::Registry::new();
    /// assert!(registry.status().objects.is_empty());
    /// ```
    pub fn new() -> Self {
        Self::builder().build()
    }

    /// A builder for a registry with other settings than the defaults. See [`RegistryBuilder`] for
    /// an example.
    pub fn builder() -> RegistryBuilder {
        RegistryBuilder::default()
    }

    /// Constructs an object from `source`, gives it a name, and returns a handle to it. The class
    /// is first checked against the interface `I`.
    ///
    /// # Errors
    ///
    /// The name is [in use](Error::Duplicate), the source has no class that [fits](Error::Interface)
    /// or has [several](Error::AmbiguousClass), or the [constructor](Error::Construct) fails.
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// assert_eq!(clock.now()?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn load<I: Interface + ?Sized>(
        &self,
        name: &str,
        source: impl Into<Source>,
    ) -> Result<Handle<I>, Error> {
        self.load_with(name, source, &())
    }

    /// Like [`load`](Self::load), with a configuration for the object's
    /// [constructor](crate::Construct). Later versions get the same configuration, unless a swap
    /// [gives another](SwapOptions::config).
    ///
    /// # Errors
    ///
    /// As for `load`. A configuration that the class cannot read is an [`Error::Construct`].
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # use objsys::{Construct, Context};
    /// impl Construct for Fixed {
    ///     type Config = u64;
    ///
    ///     fn construct(time: u64, _: Context) -> Result<Self, Box<dyn std::error::Error>> {
    ///         Ok(Self(time))
    ///     }
    /// }
    ///
    /// let class = HostClass::<Fixed>::constructed::<dyn Clock>();
    /// assert_eq!(registry.load_with::<dyn Clock>("clock", class, &7)?.now()?, 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn load_with<I: Interface + ?Sized>(
        &self,
        name: &str,
        source: impl Into<Source>,
        config: &(impl Serialize + ?Sized),
    ) -> Result<Handle<I>, Error> {
        self.load_erased(name, I::INFO, &source.into(), &encode_config(name, config)?)
            .map(Handle::from_reference)
    }

    /// Like [`load_with`](Self::load_with), with the interface as a description and the
    /// configuration already encoded.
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

    /// Makes an object from a value that the host already has. A swap cannot carry the state of
    /// such an object. If you need that, [`load`](Self::load) a [`HostClass`] instead.
    ///
    /// # Errors
    ///
    /// The name is [in use](Error::Duplicate).
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// let clock = registry.register::<dyn Clock>("clock", Fixed(1))?;
    /// assert_eq!(clock.now()?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn register<I: Interface + ?Sized>(
        &self,
        name: &str,
        value: impl Implements<I>,
    ) -> Result<Handle<I>, Error> {
        let value = Mutex::new(Some(value));
        let once = move || Ok(lock(&value).take().ok_or("the value has been used")?);
        self.load(name, HostClass::try_new::<I>(once))
    }

    /// Returns a [`Class`], from which you can create many objects, and later update them all in
    /// one call.
    ///
    /// # Errors
    ///
    /// The source has no class that [fits](Error::Interface), or has [several](Error::AmbiguousClass).
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// let clocks = registry.class::<dyn Clock>(fixed(1))?;
    /// let [london, tokyo] = [clocks.create("london", &())?, clocks.create("tokyo", &())?];
    /// clocks.update(fixed(2), &SwapOptions::new())?;
    /// assert_eq!([london.now()?, tokyo.now()?], [2, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn class<I: Interface + ?Sized>(
        &self,
        source: impl Into<Source>,
    ) -> Result<Class<I>, Error> {
        self.0.runtime.check_usable()?;
        let blueprint =
            source.into().choose(I::INFO.name, I::INFO, None, &self.0.runtime.adaptors)?;
        Ok(Class::new(self.0.clone(), blueprint))
    }

    /// Looks an object up by its name. Keep the handle, since a look-up costs as much as many
    /// calls.
    ///
    /// # Errors
    ///
    /// No object [has the name](Error::NotFound), or the object has [another interface](Error::Interface).
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// assert_eq!(registry.get::<dyn Clock>("clock")?.now()?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get<I: Interface + ?Sized>(&self, name: &str) -> Result<Handle<I>, Error> {
        self.0.runtime.check_usable()?;
        self.0.names.get(name, I::INFO).map(Handle::from_reference)
    }

    /// Replaces an object's version while it is being called.
    ///
    /// On `Ok`, every later call reaches the new version. The swap makes no call fail or run twice.
    /// On `Err`, the old version keeps serving, with all its state. Swaps of the same object run
    /// one at a time, in the order in which they were started.
    ///
    /// If both versions have [`Transfer`](crate::Transfer), the swap carries the state across, and
    /// pauses callers briefly to do so. If only the old version has `Transfer`, the swap is
    /// refused. If the old version does not have it, the swap waits for no call and pauses no
    /// caller, and calls in flight finish in the old version.
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get) and [`load`](Self::load). A swap of an object with state also
    /// fails if:
    ///
    /// - the new version [cannot restore that state](Error::StateWouldBeLost);
    /// - [`save`](Error::Save) or [`restore`](Error::Restore) fails;
    /// - the calls in flight [do not end in time](Error::TimedOut);
    /// - this thread is [inside one of those calls](Error::InsideCall).
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// registry.swap("clock", fixed(2))?;
    /// assert_eq!(clock.now()?, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn swap(&self, name: &str, source: impl Into<Source>) -> Result<SwapReport, Error> {
        self.swap_with(name, source, &SwapOptions::new())
    }

    /// Like [`swap`](Self::swap), with options.
    ///
    /// # Errors
    ///
    /// As for `swap`, and those that the [options](SwapOptions) add.
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// let options = SwapOptions::new().check::<dyn Clock>(|new| match new.now()? {
    ///     0 => Err("it has stopped".into()),
    ///     _ => Ok(()),
    /// });
    /// assert!(registry.swap_with("clock", fixed(0), &options).is_err());
    /// assert_eq!(clock.now()?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn swap_with(
        &self,
        name: &str,
        source: impl Into<Source>,
        options: &SwapOptions,
    ) -> Result<SwapReport, Error> {
        self.swap_group([(name, source)], options)
    }

    /// Swaps several objects together. Either all of them are swapped or none is, unless the swap
    /// is [lazy](SwapOptions::lazy).
    ///
    /// The objects that have state are all saved at one moment, with no call inside any of them.
    /// The objects that have no state are published first, one after another.
    ///
    /// # Errors
    ///
    /// As for [`swap_with`](Self::swap_with). Naming an object twice is an [`Error::Duplicate`].
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # for name in ["london", "tokyo"] { registry.load::<dyn Clock>(name, fixed(1))?; }
    /// let group = [("london", fixed(2)), ("tokyo", fixed(11))];
    /// assert_eq!(registry.swap_group(group, &SwapOptions::new())?.objects, 2);
    /// # Ok::<(), objsys::Error>(())
    /// ```
    pub fn swap_group(
        &self,
        group: impl IntoIterator<Item = (impl AsRef<str>, impl Into<Source>)>,
        options: &SwapOptions,
    ) -> Result<SwapReport, Error> {
        self.job(group, options)?.run()
    }

    /// Starts a swap in the background, and returns at once. Use this to swap an object from inside
    /// a call.
    ///
    /// All the swaps that are started this way share a few threads. The [`PendingSwap`] gives the
    /// result, with the errors of [`swap_with`](Self::swap_with).
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// let swap = registry.start_swap("clock", fixed(2), &SwapOptions::new());
    /// swap.wait()?; // Or `swap.await?`.
    /// assert_eq!(clock.now()?, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn start_swap(
        &self,
        name: &str,
        source: impl Into<Source>,
        options: &SwapOptions,
    ) -> PendingSwap {
        self.start_swap_group([(name, source)], options)
    }

    /// Starts a [`swap_group`](Self::swap_group) in the background, and returns at once.
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # for name in ["london", "tokyo"] { registry.load::<dyn Clock>(name, fixed(1))?; }
    /// let group = [("london", fixed(2)), ("tokyo", fixed(11))];
    /// let swap = registry.start_swap_group(group, &SwapOptions::new());
    /// assert_eq!(swap.wait()?.objects, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn start_swap_group(
        &self,
        group: impl IntoIterator<Item = (impl AsRef<str>, impl Into<Source>)>,
        options: &SwapOptions,
    ) -> PendingSwap {
        PendingSwap::start(self.job(group, options))
    }

    /// Removes an object, and returns at once. Calls in flight finish, and later calls fail with
    /// [`Unloaded`](crate::CallError::Unloaded). Use the result to wait until the object is
    /// destroyed and its code is unmapped.
    ///
    /// # Errors
    ///
    /// No object [has the name](Error::NotFound).
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// registry.unload("clock")?.wait(std::time::Duration::from_secs(30))?;
    /// assert!(matches!(clock.now(), Err(objsys::CallError::Unloaded { .. })));
    /// # Ok::<(), objsys::Error>(())
    /// ```
    pub fn unload(&self, name: &str) -> Result<Retirement, Error> {
        self.0.unload(name).map(Retirement)
    }

    /// Attaches an interposer to an object, so that the interposer sees every later call. It runs
    /// outside the interposers that were attached before it.
    ///
    /// # Errors
    ///
    /// No object [has the name](Error::NotFound), or it has just been [unloaded](Error::Unloaded).
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// let metrics = std::sync::Arc::new(objsys::interpose::Metrics::new());
    /// registry.attach("clock", &metrics)?;
    /// clock.now()?;
    /// assert!(registry.detach("clock", &metrics)?);
    /// assert_eq!(metrics.snapshot()["now"].calls(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn attach(&self, name: &str, interposer: &Arc<impl Interposer>) -> Result<(), Error> {
        let attached = self.0.find(name)?.attach(&self.0.runtime.control(), interposer);
        if attached { Ok(()) } else { Err(Error::Unloaded { object: name.to_owned() }) }
    }

    /// Detaches an interposer from an object, and returns whether it was attached. The interposer
    /// still sees the end of each call whose beginning it saw.
    ///
    /// # Errors
    ///
    /// No object [has the name](Error::NotFound).
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// let spans = std::sync::Arc::new(objsys::interpose::Spans::new());
    /// registry.attach("clock", &spans)?;
    /// assert!(registry.detach("clock", &spans)?);
    /// assert!(!registry.detach("clock", &spans)?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn detach(&self, name: &str, interposer: &Arc<impl Interposer>) -> Result<bool, Error> {
        Ok(self.0.find(name)?.detach(&self.0.runtime.control(), interposer))
    }

    /// A snapshot of the registry's objects, swaps, retired versions and recent events.
    ///
    /// It waits for no call, so it also works during a stall. In a forked child the snapshot is
    /// empty.
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// let status = registry.status();
    /// assert_eq!(status.objects[0].name, "clock");
    /// println!("{status}");
    /// # Ok::<(), objsys::Error>(())
    /// ```
    pub fn status(&self) -> Status {
        status::take(&self.0.runtime, &self.0.names, &self.0.swaps.queue)
    }

    /// Returns a channel that receives every later event. The channel has room for 1,024 events,
    /// and misses new events while it is full.
    ///
    /// ```
    #[doc = include_str!("example.rs.in")]
    /// use objsys::status::EventKind;
    ///
    /// let events = registry.subscribe();
    /// registry.load::<dyn Clock>("clock", fixed(1))?;
    /// assert!(matches!(events.recv()?.kind, EventKind::Loaded { .. }));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn subscribe(&self) -> Receiver<Event> {
        self.0.runtime.journal.subscribe()
    }

    /// Whether calls take the tuned path or the portable one.
    ///
    /// ```
    /// println!("calls take the {} path", objsys::Registry::new().path());
    /// ```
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
