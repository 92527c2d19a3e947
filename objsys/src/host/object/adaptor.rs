//! Adaptors, which let a class with an old interface serve callers that expect a new interface.
//!
//! The class's instance becomes an object with no name, which the adaptor calls through a proxy.
//! The adaptor is user code, and may keep that proxy for as long as it likes. So the instance has a
//! reference count, and the adaptor gets it only after its state has been restored.

use std::borrow::Cow;
use std::ffi::c_void;
use std::ptr;
use std::sync::{Arc, Mutex};

use super::blueprint::{Code, Functions};
use super::inside::{Callee, run_from_adaptor};
use crate::host::events::Origin;
use crate::host::manifest::{self, Mismatch};
use crate::host::wait::lock;
use crate::plugin::abi::codec::ClassCodec;
use crate::plugin::abi::{Object, Outcome, Vtable};
use crate::plugin::boundary::failure::{Failure, accept};
use crate::plugin::boundary::interface::{Implements, Interface, InterfaceInfo};
use crate::plugin::boundary::shared::{self, Maker, Reference};
use crate::plugin::class::{construct, locked};
use crate::plugin::handle::proxy;
use crate::plugin::handle::proxy_class::ProxyClass;

pub struct Adaptor {
    /// The interface that the adaptor calls.
    pub old: &'static InterfaceInfo,
    /// The interface that the adaptor implements.
    new: &'static InterfaceInfo,
    pub code: Code,
    /// Wraps an object of the old interface, and returns an instance of the adaptor, which `code`'s
    /// functions accept.
    create: Box<dyn Fn(Reference) -> Outcome + Send + Sync>,
}

impl Adaptor {
    pub fn new<Old, New, T>(
        wrap: impl Fn(Old::Proxy) -> T + Send + Sync + 'static,
    ) -> Result<Self, Mismatch>
    where
        Old: Interface + ?Sized,
        New: Interface + ?Sized,
        T: Implements<New>,
    {
        let interfaces = manifest::interfaces_of(New::INFO)?;
        if manifest::compare(interfaces, manifest::interfaces_of(Old::INFO)?).is_ok() {
            let message = "the old interface already fits the new one, so the adaptor would never \
                 be used; if only the meaning has changed, rename the method or the interface";
            return Err(Mismatch::new(None, message.into()));
        }
        let create = move |old| {
            let created = construct::create(|| Ok(wrap(proxy::inside_calls::<Old>(old))));
            // SAFETY: `construct::create` has returned a boxed `T`, or a failure.
            unsafe { locked::add_lock::<T>(created, New::LOCKED) }
        };
        // SAFETY: that is the vtable for what `create` returns.
        let code = unsafe { code_of(std::any::type_name::<T>(), New::INFO, T::VTABLE) }?;
        Ok(Self { old: Old::INFO, new: New::INFO, code, create: Box::new(create) })
    }

    /// The adaptor that `class` needs if it lacks a method whose default body calls the object.
    ///
    /// Such a body runs outside the instance's lock, so other calls could get in between its own.
    /// This adaptor passes each call on unchanged, but has a lock that covers the whole body.
    pub fn for_default_bodies(class: &Code, interface: &'static InterfaceInfo) -> Option<Self> {
        let ProxyClass { vtable, create } = interface.proxy_class?;
        interface.methods.iter().find(|it| it.default_uses_self && !class.has(it))?;
        // SAFETY: the two belong together. An interface that a class has fitted has a manifest.
        let code = unsafe { code_of(interface.name, interface, vtable()) }.ok()?;
        Some(Self { old: interface, new: interface, code, create: Box::new(create) })
    }

    fn wrap(&self, old: Reference) -> Result<Object, Failure> {
        // SAFETY: the outcome comes from this image's own code, and so follows the ABI.
        let address = unsafe { accept((self.create)(old)) }?;
        let this = ptr::with_exposed_provenance_mut(address as usize);
        Ok(Object { this, vtable: self.code.functions.vtable })
    }
}

/// The code of an adaptor.
///
/// # Safety
///
/// `vtable` is this image's own, and implements `interface`.
unsafe fn code_of(
    class: &str,
    interface: &InterfaceInfo,
    vtable: &'static Vtable,
) -> Result<Code, Mismatch> {
    let interfaces = Cow::Borrowed(manifest::interfaces_of(interface)?);
    let origin = Origin { class: class.into(), plugin: None, path: None };
    let functions =
        Functions { vtable, transfer: None, notify: None, codec: ClassCodec::default() };
    // SAFETY: this image is always mapped.
    Ok(unsafe { Code::new(origin, interfaces, None, functions, None) })
}

/// The adaptors between a class and its callers. The first is the outermost one, which the callers
/// call.
pub type Chain = Arc<[Arc<Adaptor>]>;

/// The adaptors of one registry.
#[derive(Default)]
pub struct Adaptors(Mutex<Vec<Arc<Adaptor>>>);

impl Adaptors {
    /// Replaces any adaptor between the same two interfaces.
    pub fn add(&self, adaptor: Adaptor) {
        let is_same =
            |it: &Arc<Adaptor>| (it.old.id, it.new.id) == (adaptor.old.id, adaptor.new.id);
        let mut adaptors = lock(&self.0);
        let replaced = adaptors.iter().position(is_same).map(|index| adaptors.remove(index));
        adaptors.push(adaptor.into());
        // The replaced adaptor's destructor is user code, so the lock is released first.
        drop((adaptors, replaced));
    }

    /// Drops all the adaptors. An adaptor that owns a handle would otherwise keep its registry's
    /// runtime alive, in a cycle.
    pub fn clear(&self) {
        let adaptors = std::mem::take(&mut *lock(&self.0));
        drop(adaptors);
    }

    /// For each interface that adaptors can turn into `interface`, one of the shortest chains that
    /// does so. Shorter chains come first.
    pub fn chains_to(&self, interface: &InterfaceInfo) -> Vec<Chain> {
        let adaptors = lock(&self.0).clone();
        let (mut chains, mut reached) = (Vec::<Chain>::new(), vec![interface.id]);
        // This is a breadth-first search, which begins with the empty chain.
        let (mut outer, mut next): (Chain, _) = (Arc::new([]), 0);
        loop {
            let wanted = outer.last().map_or(interface, |last| last.old);
            // One that was written for this interface comes before one that merely fits it.
            let (exact, others): (Vec<_>, Vec<_>) =
                adaptors.iter().partition(|it| it.new.id == wanted.id);
            for adaptor in exact.into_iter().chain(others) {
                if !reached.contains(&adaptor.old.id) && adaptor.code.bind(wanted).is_ok() {
                    reached.push(adaptor.old.id);
                    chains.push(outer.iter().chain([adaptor]).cloned().collect());
                }
            }
            let Some(chain) = chains.get(next) else { return chains };
            (outer, next) = (chain.clone(), next + 1);
        }
    }
}

/// A call to an adapted instance is nested in a call to its version, and that outer call is the one
/// that a swap waits for.
impl Maker for Arc<Code> {
    fn run(&self, call: &mut dyn FnMut()) {
        run_from_adaptor(|version| Callee::Instance(version), call);
    }
}

/// The extra data of a version whose class is called through adaptors.
pub struct Adapted {
    chain: Chain,
    /// The class's own instance. State and notices go to it, and not to the adaptors.
    pub this: *mut c_void,
    /// The counted reference that owns the instance, once the instance has been given to an
    /// adaptor.
    owner: Option<Reference>,
    /// The outermost adaptor, once there is one.
    outermost: Option<Object>,
}

impl Adapted {
    pub fn new(chain: Chain, this: *mut c_void) -> Self {
        Self { chain, this, owner: None, outermost: None }
    }

    pub fn is_wrapped(&self) -> bool {
        self.outermost.is_some()
    }

    /// Whether an adaptor may be calling the instance.
    pub fn is_shared(&self) -> bool {
        self.owner.is_some()
    }

    /// Takes ownership of the instance, wraps it in the adaptors, and returns the outermost
    /// adaptor, which callers call.
    ///
    /// # Safety
    ///
    /// The instance is of the class `code`, and nothing else owns it. The caller makes no exclusive
    /// use of it afterwards.
    pub unsafe fn wrap(&mut self, code: &Arc<Code>) -> Result<Object, Failure> {
        assert!(!self.is_shared(), "an instance is wrapped once");
        let instance = Object { this: self.this, vtable: code.functions.vtable };
        // SAFETY: the caller's promise, and `code` keeps the instance's library mapped.
        let owner =
            unsafe { Reference::from_raw(shared::adopt(instance, Some(Box::new(code.clone())))) };
        let mut old = self.owner.insert(owner).clone();
        let (outermost, inner) = self.chain.split_first().expect("a chain is not empty");
        for adaptor in inner.iter().rev() {
            // SAFETY: the object is new, and its code is the host's.
            old = unsafe { Reference::from_raw(shared::adopt(adaptor.wrap(old)?, None)) };
        }
        Ok(*self.outermost.insert(outermost.wrap(old)?))
    }

    /// Destroys the adaptors, and then the instance. If an adaptor has stored its proxy somewhere
    /// else, the instance and its library stay alive until that proxy is dropped.
    ///
    /// # Safety
    ///
    /// The instance is of the class `code`, and no call through the version can reach it any more.
    pub unsafe fn destroy(self, code: &Code) -> Result<(), Failure> {
        // SAFETY: the caller's promise. Each object has one owner, and `owner` came from `adopt`.
        unsafe {
            let Some(owner) = self.owner else {
                return shared::destroy(Object { this: self.this, vtable: code.functions.vtable });
            };
            let adaptors = self.outermost.map_or(Ok(()), |it| shared::destroy(it));
            shared::release_and_report(owner).and(adaptors)
        }
    }
}
