//! One instance of a class, from its construction to its destruction on a worker thread.

use std::ffi::c_void;
use std::mem::offset_of;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use super::adaptor::Adapted;
use super::blueprint::{Blueprint, Code};
use super::handed_out::HandedOut;
use super::lifetime::Counter;
use super::record::ObjectRecord;
use super::retired::{CPU, Counts, Entry, HOLDS, Key};
use super::state;
use crate::host::error::Error;
use crate::host::events::EventKind;
use crate::host::loader::Library;
use crate::host::wait::lock;
use crate::host::workers;
use crate::plugin::abi::direct::Target;
use crate::plugin::abi::{Creation, Function, Object, Slice, notice};
use crate::plugin::boundary::failure::{Failure, accept};
use crate::plugin::boundary::interface::{Interface, InterfaceInfo, MethodInfo};
use crate::plugin::boundary::shared::{self, Reference};
use crate::plugin::handle::Handle;

#[repr(C)]
pub struct Version {
    /// What callers call: the instance, or the outermost adaptor around it.
    pub(super) object: Object,
    /// The methods, in the order of the slot's interface. It comes from [`Code::bind`].
    table: *const Option<Function>,
    counts: Arc<Counts>,
    /// The id of the gate in front of this version, or 0. It can be `Relaxed`, because a swap waits
    /// for a grace period after each change that it relies on.
    pub(super) gate: AtomicU64,
    pub number: u64,
    pub code: Arc<Code>,
    /// The configuration that the version was constructed with. The next version inherits it,
    /// unless a swap gives another.
    pub config: Box<[u8]>,
    pub(super) record: Arc<ObjectRecord>,
    /// Whether the version has had its last notice. This mutex stays locked during each notice, so
    /// that notices come one at a time.
    told_to_retire: Mutex<bool>,
    adapted: Option<Box<Adapted>>,
}

// On the direct path, a plugin reads a version as a `Target`, so the two must begin with the same
// fields.
const _: () = assert!(offset_of!(Version, object) == offset_of!(Target, object));
const _: () = assert!(offset_of!(Version, table) == offset_of!(Target, functions));

// SAFETY: the ABI lets any thread call and destroy any instance, and the table is immutable.
unsafe impl Send for Version {}
// SAFETY: as for `Send`.
unsafe impl Sync for Version {}

impl Version {
    /// # Safety
    ///
    /// `method` is of the interface that the version was constructed for.
    #[inline(always)]
    pub(super) unsafe fn function(&self, method: &MethodInfo) -> Option<Function> {
        // SAFETY: `Code::bind` made an entry for each method, and `None` only if it has a default.
        unsafe {
            let function = self.table.add(method.index).read();
            std::hint::assert_unchecked(function.is_some() || method.fallback.is_some());
            function
        }
    }

    /// The instance that `code`'s functions take.
    pub(super) fn instance(&self) -> *mut c_void {
        self.adapted.as_ref().map_or(self.object.this, |adapted| adapted.this)
    }

    /// How many blocking and async calls are in the version.
    pub fn holds(&self) -> usize {
        self.counts.holds()
    }

    pub fn counts(&self) -> &Arc<Counts> {
        &self.counts
    }

    pub(super) fn has_adaptors(&self) -> bool {
        self.adapted.is_some()
    }

    pub fn handed_out(&self) -> &HandedOut {
        &self.counts.handed_out
    }

    /// Sends a notice to the instance. A failure is only logged.
    pub fn notify(&self, notice: u32) {
        if let Err(failure) = self.try_notify(notice) {
            let error = failure.explain();
            workers::contain(|| {
                tracing::warn!(object = &*self.record.name, error, "a notice was not taken")
            });
        }
    }

    pub fn try_notify(&self, notice: u32) -> Result<(), Failure> {
        let Some(notify) = self.code.functions.notify else {
            return Ok(());
        };
        let mut told_to_retire = lock(&self.told_to_retire);
        if *told_to_retire {
            return Ok(());
        }
        *told_to_retire = notice == notice::RETIRING;
        // SAFETY: the instance and its code are alive.
        unsafe { accept(notify(self.instance(), notice)) }.map(drop)
    }

    fn key(&self) -> Key {
        (self.record.id(), self.counts.id())
    }

    /// Runs on a worker thread, once the version has no references and no holds.
    fn destroy(self) {
        let key = self.key();
        let Self { object, number: version, code, record, counts: _counts, adapted, .. } = self;
        // SAFETY: no call can reach the instance any more, and `code` keeps it mapped.
        let outcome = unsafe {
            match adapted {
                Some(adapted) => adapted.destroy(&code),
                None => shared::destroy(object),
            }
        };
        let (object, error) = (record.name.to_string(), outcome.err().map(Failure::explain));
        if let Some(error) = &error {
            workers::contain(|| tracing::warn!(object, version, error, "a destructor failed"));
        }
        record.runtime.journal.record(EventKind::Destroyed {
            object,
            version,
            error: error.clone(),
        });
        let library = code.library.as_ref().map(Library::status);
        drop(code);
        record.runtime.retired.remove_version(key);
        record.remove_version(library, error);
    }
}

/// Keeps a version alive for a slot or a swap.
pub struct VersionRef(NonNull<Version>);

/// Keeps a version alive for a blocking or async call.
pub struct Hold(NonNull<Version>, Counter<'static>);

// SAFETY: this is an `Arc<Version>` with a count of its own.
unsafe impl Send for VersionRef {}
// SAFETY: as for `Send`.
unsafe impl Sync for VersionRef {}
// SAFETY: as for `VersionRef`.
unsafe impl Send for Hold {}
// SAFETY: as for `VersionRef`.
unsafe impl Sync for Hold {}

impl Hold {
    /// # Safety
    ///
    /// `version` came from [`VersionRef::as_ptr`], and some `VersionRef` lasts through this call.
    #[inline]
    pub(super) unsafe fn new(version: NonNull<Version>) -> Self {
        // SAFETY: the caller's promise.
        let lifetime = &unsafe { version.as_ref() }.counts.lifetime;
        Self(version, lifetime.add_hold(&HOLDS, || CPU.read()))
    }
}

impl VersionRef {
    pub(super) fn as_ptr(&self) -> NonNull<Version> {
        self.0
    }

    pub(super) fn hold(&self) -> Hold {
        // SAFETY: `self` is such a reference.
        unsafe { Hold::new(self.0) }
    }

    /// Lists the version as retired, and sends it the `RETIRING` notice. The version has been taken
    /// out of its slot, or was never published.
    pub fn retire(self) {
        let entry = Entry {
            object: self.record.name.clone(),
            number: self.number,
            origin: self.code.origin.clone(),
            counts: self.counts.clone(),
        };
        self.record.runtime.retired.add_version(self.key(), entry);
        if self.code.functions.notify.is_some() {
            workers::run(move || self.notify(notice::RETIRING));
        }
    }
}

impl Clone for VersionRef {
    fn clone(&self) -> Self {
        self.counts.lifetime.add_reference();
        Self(self.0)
    }
}

impl Deref for VersionRef {
    type Target = Version;

    #[inline]
    fn deref(&self) -> &Version {
        // SAFETY: `self` is one of the version's counts, and so keeps it alive.
        unsafe { self.0.as_ref() }
    }
}

impl Deref for Hold {
    type Target = Version;

    #[inline]
    fn deref(&self) -> &Version {
        // SAFETY: `self` is one of the version's counts, and so keeps it alive.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for VersionRef {
    fn drop(&mut self) {
        if self.counts.lifetime.drop_reference(&HOLDS) {
            // SAFETY: that was the last count.
            unsafe { reclaim(self.0) };
        }
    }
}

impl Drop for Hold {
    #[inline]
    fn drop(&mut self) {
        if self.counts.lifetime.drop_hold(self.1, &HOLDS) {
            // SAFETY: that was the last count.
            unsafe { reclaim(self.0) };
        }
    }
}

/// # Safety
///
/// The caller dropped the version's last count.
#[cold]
unsafe fn reclaim(version: NonNull<Version>) {
    // SAFETY: `Candidate::construct` boxed it, and nothing else can reach it.
    let version = unsafe { Box::from_raw(version.as_ptr()) };
    workers::run(move || version.destroy());
}

/// A version that no slot has published yet. Dropping it retires it.
pub struct Candidate {
    version: Option<VersionRef>,
    pub(super) interface: &'static InterfaceInfo,
}

impl Candidate {
    /// Constructs an instance. Call [`wrap`](Self::wrap) on the result before it is called or
    /// published.
    pub fn construct(
        blueprint: &Blueprint,
        interface: &'static InterfaceInfo,
        record: &Arc<ObjectRecord>,
        number: u64,
        config: &[u8],
        directory: &Reference,
    ) -> Result<Self, Error> {
        let (code, object) = (blueprint.code().clone(), || record.name.to_string());
        let table = blueprint.called().bind(interface).map_err(|mismatch| Error::Interface {
            object: object(),
            class: code.origin.to_string(),
            mismatch,
        })?;
        let readable = state::config_for(&code, record, config)
            .map_err(|message| Error::Construct { object: object(), message })?;
        let owner = crate::host::store::LentOwner::new(record);
        let creation = Creation {
            size: size_of::<Creation>(),
            name: Slice::new(record.name.as_bytes()),
            config: Slice::new(readable),
            directory: directory.as_ptr(),
            owner: owner.as_abi(),
        };
        // SAFETY: `code` keeps the constructor mapped.
        let address = unsafe { accept((blueprint.create)(&creation)) }
            .map_err(|failure| Error::Construct { object: object(), message: failure.explain() })?;

        record.add_version(code.library.as_ref().map(Library::status));
        let this = ptr::with_exposed_provenance_mut(address as usize);
        let version = Box::new(Version {
            object: Object { this, vtable: code.functions.vtable },
            table,
            counts: Arc::new(Counts::new()),
            gate: AtomicU64::new(0),
            number,
            code,
            config: config.into(),
            record: record.clone(),
            told_to_retire: Mutex::new(false),
            adapted: blueprint.chain.clone().map(|chain| Adapted::new(chain, this).into()),
        });
        Ok(Self { version: Some(VersionRef(Box::leak(version).into())), interface })
    }

    /// The instance, which nothing else can reach until it is wrapped or published.
    pub(super) fn unshared_instance(&mut self) -> *mut c_void {
        let is_shared = self.adapted.as_ref().is_some_and(|adapted| adapted.is_shared());
        assert!(!is_shared, "an instance is restored before it is wrapped");
        self.instance()
    }

    /// Wraps the instance in its adaptors, if it has any. Its state cannot be restored after that.
    pub fn wrap(&mut self) -> Result<(), Error> {
        let version = self.version.as_ref().expect("only `publish` and `drop` take the version");
        // SAFETY: until it is published, this candidate has the only pointer to the version.
        let Version { adapted: Some(adapted), object, code, record, .. } =
            (unsafe { version.as_ptr().as_mut() })
        else {
            return Ok(());
        };
        // SAFETY: the instance is of the class `code`, and `Version::destroy` leaves its
        // destruction to `adapted`.
        *object = unsafe { adapted.wrap(code) }.map_err(|failure| Error::Construct {
            object: record.name.to_string(),
            message: format!("its adaptor {}", failure.explain()),
        })?;
        Ok(())
    }

    /// Whether the version is ready for calls. With adaptors, `table` has the outermost adaptor's
    /// methods, so `object` fits it only after [`wrap`](Self::wrap).
    pub(super) fn is_callable(&self) -> bool {
        self.adapted.as_ref().is_none_or(|adapted| adapted.is_wrapped())
    }

    /// Lends the instance's methods to `call`. It does not lend a handle, since a handle could be
    /// cloned and kept.
    pub fn with_methods<I: Interface + ?Sized, R>(&self, call: impl FnOnce(&I::Methods) -> R) -> R {
        // SAFETY: the reference is dropped before this returns, and `self` keeps the instance.
        call(&Handle::<I>::from_reference(unsafe { shared::borrow(self.object) }))
    }

    pub(super) fn publish(mut self) -> VersionRef {
        self.version.take().expect("only `publish` and `drop` take the version")
    }
}

impl Deref for Candidate {
    type Target = Version;

    fn deref(&self) -> &Version {
        self.version.as_ref().expect("only `publish` and `drop` take the version")
    }
}

impl Drop for Candidate {
    fn drop(&mut self) {
        if let Some(version) = self.version.take() {
            version.retire();
        }
    }
}
