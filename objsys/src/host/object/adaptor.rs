//! Adaptors, through which a class of an old interface serves as one of the new.
//!
//! The class's instance becomes an object with no name, which the adaptor calls through a proxy. The
//! adaptor is user code and may keep that proxy, so the instance is counted, and is given to the
//! adaptor only once its state has been restored.

use std::borrow::Cow;
use std::ffi::c_void;
use std::ptr;
use std::sync::{Arc, Mutex};

use super::blueprint::{Code, Functions};
use crate::host::events::Origin;
use crate::host::manifest::{self, Mismatch};
use crate::host::wait::lock;
use crate::plugin::abi::codec::ClassCodec;
use crate::plugin::abi::{Object, Outcome};
use crate::plugin::boundary::failure::{Failure, accept};
use crate::plugin::boundary::interface::{Implements, Interface, InterfaceInfo};
use crate::plugin::boundary::shared::{self, Maker, Reference};
use crate::plugin::class::{construct, locked};
use crate::plugin::handle::proxy;

pub struct Adaptor {
    /// The interface that it calls.
    pub old: &'static InterfaceInfo,
    /// The interface that it implements.
    new: &'static InterfaceInfo,
    pub code: Code,
    /// Returns an instance that `code`'s functions accept.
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
        let origin = Origin { class: std::any::type_name::<T>().into(), plugin: None, path: None };
        let codec = ClassCodec::default();
        let functions = Functions { vtable: T::VTABLE, transfer: None, notify: None, codec };
        // SAFETY: the vtable is this image's own, and so is always mapped.
        let code = unsafe { Code::new(origin, Cow::Borrowed(interfaces), None, functions, None) };
        let create = move |old| {
            let created = construct::create(|| Ok(wrap(proxy::inside_calls::<Old>(old))));
            // SAFETY: that function boxes a `T`.
            unsafe { locked::add_lock::<T>(created, New::LOCKED) }
        };
        Ok(Self { old: Old::INFO, new: New::INFO, code, create: Box::new(create) })
    }

    fn wrap(&self, old: Reference) -> Result<Object, Failure> {
        // SAFETY: the outcome is this image's.
        let address = unsafe { accept((self.create)(old)) }?;
        let this = ptr::with_exposed_provenance_mut(address as usize);
        Ok(Object { this, vtable: self.code.functions.vtable })
    }
}

/// The adaptors between a class and its callers, beginning with the one that they call.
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
        // Its destructor is user code.
        drop((adaptors, replaced));
    }

    /// Forgets them all. An adaptor that has a handle would otherwise keep its registry's runtime.
    pub fn clear(&self) {
        let adaptors = std::mem::take(&mut *lock(&self.0));
        drop(adaptors);
    }

    /// One shortest chain to each interface that can serve as `interface`, the shorter ones first.
    pub fn chains_to(&self, interface: &InterfaceInfo) -> Vec<Chain> {
        let adaptors = lock(&self.0).clone();
        let (mut chains, mut reached) = (Vec::<Chain>::new(), vec![interface.id]);
        // Each chain is extended in its turn, beginning with the empty one.
        let (mut outer, mut next): (Chain, _) = (Arc::new([]), 0);
        loop {
            let wanted = outer.last().map_or(interface, |last| last.old);
            for adaptor in &adaptors {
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

/// A call to an adapted instance is already inside a call to its version, which does the counting.
impl Maker for Arc<Code> {
    fn run(&self, call: &mut dyn FnMut()) {
        call();
    }
}

/// What a version has if its class needs adaptors.
pub struct Adapted {
    chain: Chain,
    /// The class's own instance, which is what is saved, restored and sent notices.
    pub this: *mut c_void,
    /// The owner of that instance, once it has been given to an adaptor.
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

    /// Takes the instance over, and returns the object that callers are to call.
    ///
    /// # Safety
    ///
    /// The instance is `code`'s, and nothing else owns it. From now on it is only shared.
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

    /// Destroys the adaptors, and then the instance. If an adaptor has left its proxy somewhere, the
    /// instance and its library stay until that is dropped.
    ///
    /// # Safety
    ///
    /// The instance is `code`'s, and no call through the version can reach it any more.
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
