//! Classes that the host implements itself.

use std::any::{TypeId, type_name};
use std::borrow::Cow;
use std::error::Error;
use std::fmt;
use std::marker::PhantomData;
use std::sync::{Arc, LazyLock};

use dashmap::DashMap;

use super::Source;
use crate::host::events::Origin;
use crate::host::loader::Library;
use crate::host::manifest::{self, Mismatch, State};
use crate::host::object::{Blueprint, Code, Functions};
use crate::plugin::abi::codec::{ClassCodec, config};
use crate::plugin::abi::{Creation, Outcome, Save};
use crate::plugin::boundary::interface::{Implements, Interface, InterfaceInfo};
use crate::plugin::class::construct::{self, Construct};
use crate::plugin::class::lifecycle::Lifecycle;
use crate::plugin::class::locked;
use crate::plugin::class::transfer::{self, Transfer};

/// A class that is implemented in the host's own code. It is loaded and swapped in the same way as
/// a plugin's class.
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
/// impl Clock for Fixed {
///     fn now(&self) -> u64 {
///         self.0
///     }
/// }
///
/// let registry = Registry::new();
/// let clock = registry.register::<dyn Clock>("clock", Fixed(1))?;
/// registry.swap("clock", HostClass::new::<dyn Clock>(|| Fixed(2)))?;
/// assert_eq!(clock.now()?, 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct HostClass<T> {
    create: Arc<dyn Fn(&Creation) -> Outcome + Send + Sync>,
    interface: &'static InterfaceInfo,
    /// Whether the interface has a method that takes `&mut self`.
    is_locked: bool,
    functions: Functions,
    state: Option<State>,
    /// The adopted library that the instances call, if there is one.
    pub(super) library: Option<Library>,
    instance: PhantomData<fn(T) -> T>,
}

impl<T: 'static> HostClass<T> {
    /// A class of the interface `I`, whose instances `make` returns.
    ///
    /// A swap that has to try again makes a fresh instance, so `make` may run more than once.
    ///
    /// ```
    #[doc = include_str!("../registry/example.rs.in")]
    /// let class = HostClass::new::<dyn Clock>(|| Fixed(7));
    /// assert_eq!(registry.load::<dyn Clock>("clock", class)?.now()?, 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn new<I>(make: impl Fn() -> T + Send + Sync + 'static) -> Self
    where
        I: Interface + ?Sized,
        T: Implements<I>,
    {
        Self::try_new::<I>(move || Ok(make()))
    }

    /// Like [`new`](Self::new), with a constructor that may fail. Its error fails the load or the
    /// swap.
    ///
    /// ```
    #[doc = include_str!("../registry/example.rs.in")]
    /// let class = HostClass::try_new::<dyn Clock>(|| Ok(Fixed("noon".parse()?)));
    /// let error = registry.load::<dyn Clock>("clock", class).unwrap_err();
    /// assert!(matches!(error, objsys::Error::Construct { .. }));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn try_new<I>(make: impl Fn() -> Result<T, Box<dyn Error>> + Send + Sync + 'static) -> Self
    where
        I: Interface + ?Sized,
        T: Implements<I>,
    {
        Self::with_create::<I>(config::IGNORED, move |_| construct::create(&make))
    }

    /// A class whose instances come from [`Construct`], as with `+ Construct` in `export!`. See
    /// [`Registry::load_with`](crate::Registry::load_with) for an example.
    pub fn constructed<I>() -> Self
    where
        I: Interface + ?Sized,
        T: Implements<I> + Construct,
    {
        // SAFETY: `Candidate::construct` is the only caller, and fills in a valid `Creation`.
        let create = |creation: &Creation| unsafe { construct::construct::<T>(creation) };
        Self::with_create::<I>(config::EXACT, create)
    }

    /// Carries state across swaps, as `+ Transfer` does in `export!`.
    ///
    /// ```
    #[doc = include_str!("../registry/example.rs.in")]
    /// impl objsys::Transfer for Fixed {
    ///     type State = u64;
    ///
    ///     fn save(&self) -> u64 {
    ///         self.0
    ///     }
    ///
    ///     fn restore(&mut self, time: u64) -> Result<(), objsys::TransferError> {
    ///         self.0 = time;
    ///         Ok(())
    ///     }
    /// }
    ///
    /// let class = |time| HostClass::new::<dyn Clock>(move || Fixed(time)).with_transfer();
    /// let clock = registry.load::<dyn Clock>("clock", class(7))?;
    /// registry.swap("clock", class(0))?;
    /// assert_eq!(clock.now()?, 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn with_transfer(mut self) -> Self
    where
        T: Transfer,
    {
        let (save, save_exact): (Save, Save) = match self.is_locked {
            true => (locked::save::<T, true>, locked::save_exact::<T, true>),
            false => (locked::save::<T, false>, locked::save_exact::<T, false>),
        };
        self.functions.transfer = Some((save, transfer::restore::<T>));
        self.functions.codec.save = Some(save_exact);
        self.functions.codec.restore = Some(transfer::restore_exact::<T>);
        self.state = Some(State {
            name: T::STATE_NAME.unwrap_or(self.interface.name).to_owned(),
            version: T::STATE_VERSION,
            accepts: T::ACCEPTED_VERSIONS.to_vec(),
        });
        self
    }

    /// Sends notices to the instances, as `+ Lifecycle` does in `export!`.
    ///
    /// ```
    #[doc = include_str!("../registry/example.rs.in")]
    /// impl objsys::Lifecycle for Fixed {
    ///     fn notify(&self, notice: objsys::Notice) {
    ///         println!("{notice:?}");
    ///     }
    /// }
    ///
    /// registry.load::<dyn Clock>("clock", HostClass::new::<dyn Clock>(|| Fixed(7)).with_lifecycle())?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn with_lifecycle(mut self) -> Self
    where
        T: Lifecycle,
    {
        self.functions.notify = Some(match self.is_locked {
            true => locked::notify::<T, true>,
            false => locked::notify::<T, false>,
        });
        self
    }

    /// `create` must return boxed `T`s. `config` says which form of configuration `create` reads,
    /// if any.
    fn with_create<I>(
        config: usize,
        create: impl Fn(&Creation) -> Outcome + Send + Sync + 'static,
    ) -> Self
    where
        I: Interface + ?Sized,
        T: Implements<I>,
    {
        let codec = ClassCodec { config, ..ClassCodec::default() };
        let functions = Functions { vtable: T::VTABLE, transfer: None, notify: None, codec };
        Self {
            // SAFETY: `create` boxes a `T`.
            create: Arc::new(move |it| unsafe { locked::add_lock::<T>(create(it), I::LOCKED) }),
            interface: I::INFO,
            is_locked: I::LOCKED,
            functions,
            state: None,
            library: None,
            instance: PhantomData,
        }
    }

    fn code(&self) -> Result<Arc<Code>, Mismatch> {
        let make = || {
            let path = self.library.as_ref().map(|library| library.path().to_owned());
            let origin = Origin { class: type_name::<T>().to_owned(), plugin: None, path };
            let interfaces = Cow::Borrowed(manifest::interfaces_of(self.interface)?);
            let (state, library) = (self.state.clone(), self.library.clone());
            // SAFETY: the functions are this crate's, for a `Box<T>`, and are always mapped.
            Ok(Arc::new(unsafe { Code::new(origin, interfaces, state, self.functions, library) }))
        };
        if self.library.is_some() {
            return make();
        }
        // The code is cached, so that many objects that are registered one at a time share one
        // copy.
        type Key = (TypeId, TypeId, bool, bool, usize);
        static SHARED: LazyLock<DashMap<Key, Arc<Code>>> = LazyLock::new(DashMap::new);
        let Functions { transfer, notify, codec, .. } = self.functions;
        let key = (
            self.interface.id,
            TypeId::of::<T>(),
            transfer.is_some(),
            notify.is_some(),
            codec.config,
        );
        SHARED.entry(key).or_try_insert_with(make).map(|code| code.clone())
    }
}

impl<T: 'static> From<HostClass<T>> for Source {
    fn from(class: HostClass<T>) -> Self {
        match class.code() {
            // SAFETY: `create` boxes a `T`, which is what the code's functions take.
            Ok(code) => Self::single(unsafe { Blueprint::new(code, class.create) }),
            Err(unreadable) => Self(Err(unreadable)),
        }
    }
}

impl<T> fmt::Debug for HostClass<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HostClass<{}: {}>", type_name::<T>(), self.interface.name)
    }
}
