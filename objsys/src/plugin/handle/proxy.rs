//! The parts of a proxy, which is a value that implements an interface's trait by calling an
//! object.
//!
//! Proxies have three uses: [`Handle::proxy`] returns one, a `dyn Trait` argument arrives as one,
//! and one is the `self` of a default body that runs for an older version. The macro declares a
//! proxy type for each interface without supertraits, and the interfaces that extend it share that
//! type. The type cannot be declared in this crate, because its impls would then conflict with
//! users' blanket impls.
//!
//! User code can name that type, and reach its field. So no function here may give safe code a
//! handle, which could outlive a borrowed object.

use std::any::{Any, TypeId};
use std::collections::BTreeSet;
use std::ffi::c_void;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::{fmt, ptr};

use super::Handle;
use super::caller::Caller;
use super::error::{CallError, or_panic, or_unwind};
use crate::plugin::abi::Function;
use crate::plugin::boundary::interface::{Interface, InterfaceInfo};
use crate::plugin::boundary::shared::{self, Reference};

/// Implemented by each type of proxy, whose only field is a [`Forwarder`].
pub trait Proxy: Send + Sync + 'static {
    fn __new(forwarder: Forwarder) -> Self;
    fn __forwarder(&self) -> &Forwarder;
    fn __forwarder_mut(&mut self) -> &mut Forwarder;
}

/// Implemented for `dyn Trait` if the interface's proxy implements the trait by calling an object.
/// [`#[interface]`](macro@crate::interface) writes the impl.
///
/// ```
/// use objsys::{Handle, bounds::HasProxy};
///
/// fn proxies<I: HasProxy + ?Sized>(handles: &[Handle<I>]) -> Vec<I::Proxy> {
///     handles.iter().map(Handle::proxy).collect()
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "the interface `{Self}` has no proxy",
    note = "if it has an `async fn`, mark it `#[objsys::interface(proxy)]`",
    note = "otherwise a supertrait or a blanket impl leaves no room for one; pass a `Handle` instead"
)]
pub trait HasProxy: Interface {}

pub struct Forwarder {
    interface: &'static InterfaceInfo,
    /// Calls the methods that `interface` declares itself.
    own: Caller,
    /// Calls the methods of any other interface, and finds them by their keys.
    by_key: Caller,
    /// Whether the proxy is used inside a call. If so, a failure of the proxy becomes a failure of
    /// that call.
    is_inside_call: bool,
    /// If the proxy stands for a borrowed object, this is the only address at which it works. That
    /// keeps it from being moved out and outliving the borrow.
    home: Option<(usize, Weak<()>)>,
    pub copies: Copies,
}

// As for a handle.
impl UnwindSafe for Forwarder {}
impl RefUnwindSafe for Forwarder {}

impl Forwarder {
    pub(super) fn new<I: Interface + ?Sized>(handle: Handle<I>, is_inside_call: bool) -> Self {
        const NO_INTERFACE: &InterfaceInfo = &InterfaceInfo {
            name: "",
            id: TypeId::of::<()>(),
            description: &[],
            methods: &[],
            proxy_class: None,
        };
        let by_key = Caller::new(handle.caller.reference.clone(), NO_INTERFACE);
        let (own, copies) = (handle.caller, Copies::new());
        Self { interface: I::INFO, own, by_key, is_inside_call, home: None, copies }
    }

    /// Makes the proxy work only at its present address. User code could otherwise move it
    /// elsewhere, with `Any` and `mem::swap`.
    ///
    /// The caller drops the result before it frees that place, since the address may be used again.
    #[must_use]
    pub(super) fn stay_here(&mut self) -> Arc<()> {
        let place = Arc::new(());
        self.home = Some((ptr::from_ref(self).addr(), Arc::downgrade(&place)));
        place
    }

    #[inline]
    pub fn methods<I: Interface + ?Sized>(&self) -> &I::Methods {
        let is_home = self.home.as_ref().is_none_or(|(address, place)| {
            *address == ptr::from_ref(self).addr() && place.strong_count() > 0
        });
        assert!(is_home, "an object that was lent for a call has been moved out of it");
        let caller = if self.interface.id == I::INFO.id { &self.own } else { &self.by_key };
        // SAFETY: `#[interface]` makes `Methods` a transparent wrapper of a `Caller`. This one was
        // made for `I`, or else for no methods. Then it has no direct path, and finds them by key.
        unsafe { &*ptr::from_ref(caller).cast() }
    }

    /// Frees the copies. No result can still borrow one, since `self` is borrowed exclusively.
    #[inline]
    pub fn free_copies(&mut self) {
        self.copies = Copies::new();
    }

    /// A trait's method has no way to return a `CallError`, so a failed call unwinds.
    #[inline]
    pub fn unwrap<T>(&self, result: Result<T, CallError>) -> T {
        if self.is_inside_call { or_unwind(result) } else { or_panic(result) }
    }
}

impl fmt::Debug for Forwarder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Proxy<dyn {}>({:?})", self.interface.name, self.own.reference.name())
    }
}

/// A proxy for an adaptor. A failure of the proxy becomes a failure of the call to the adaptor.
#[cfg(feature = "host")]
pub fn inside_calls<I: Interface + ?Sized>(object: Reference) -> I::Proxy {
    I::Proxy::__new(Forwarder::new(Handle::<I>::from_reference(object), true))
}

/// The object that a default body runs for, which is borrowed for that call.
pub struct Older(Reference);

impl Older {
    /// # Safety
    ///
    /// `this` is the address of an `Object` that lives until the result is dropped.
    pub unsafe fn new(this: *mut c_void) -> Self {
        // SAFETY: the caller's promise, and `drop` sees to it that no other reference is left.
        Self(unsafe { shared::borrow(*this.cast()) })
    }

    /// Makes the default body's `self`, and stores it in `place`. `place` must be dropped before
    /// `self` is.
    ///
    /// The proxy works only in that place. The check in `drop` is not enough, because it never runs
    /// if the call's future is forgotten.
    pub fn proxy<'a, I: Interface + ?Sized, P: Proxy>(
        &self,
        place: &'a mut Option<(Arc<()>, P)>,
    ) -> &'a mut P {
        let forwarder = Forwarder::new(Handle::<I>::from_reference(self.0.clone()), true);
        let (in_use, proxy) = place.insert((Arc::default(), P::__new(forwarder)));
        *in_use = proxy.__forwarder_mut().stay_here();
        proxy
    }
}

impl Drop for Older {
    fn drop(&mut self) {
        // SAFETY: the reference came from `shared::borrow`.
        if !unsafe { shared::is_last_borrow(&self.0) } {
            // Only an async body that swaps its `&mut self` away through `Any` gets here.
            eprintln!("objsys: a default body has kept its `self` past the end of its call");
            std::process::abort();
        }
    }
}

/// The raw functions that run an interface's default bodies. If the interface has a proxy, the
/// macro declares an inherent constant of the same name, which takes precedence over this one.
pub trait NoFallbacks {
    const FALLBACKS: &[Option<Function>] = &[];
}

impl<T> NoFallbacks for T {}

/// Keeps one copy of each result that a proxy has to return by reference.
pub struct Copies(Mutex<(BTreeSet<String>, Values)>);

type Values = Vec<Arc<dyn Any + Send + Sync>>;

/// For the results that must outlive their proxy.
pub static STATIC_COPIES: Copies = Copies::new();

impl Copies {
    const fn new() -> Self {
        Self(Mutex::new((BTreeSet::new(), Vec::new())))
    }

    pub fn text(&self, text: String) -> &str {
        let texts = &mut self.0.lock().unwrap_or_else(PoisonError::into_inner).0;
        if !texts.contains(&text) {
            texts.insert(text.clone());
        }
        // SAFETY: a string's bytes stay in place and unchanged until the set is dropped.
        unsafe { &*ptr::from_ref(texts.get(&text).expect("it is in the set").as_str()) }
    }

    pub fn texts(&self, texts: Vec<String>) -> &[&str] {
        /// A type of its own, so that it is never taken for a list of texts that are really `'static`.
        #[derive(PartialEq)]
        struct Texts(Vec<&'static str>);

        // SAFETY: the texts live as long as the list, which is lent only for as long as `self`.
        let keep = |text| unsafe { &*ptr::from_ref(self.text(text)) };
        &self.value(Texts(texts.into_iter().map(keep).collect())).0
    }

    /// The comparison and the destructor are user code, so neither runs under the mutex.
    pub fn value<T: PartialEq + Send + Sync + 'static>(&self, value: T) -> &T {
        let lock = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let count = lock().1.len();
        let mut known =
            (0..count).rev().filter_map(|index| lock().1[index].clone().downcast().ok());
        let kept = known.find(|kept: &Arc<T>| **kept == value).unwrap_or_else(|| {
            let new = Arc::new(value);
            lock().1.push(new.clone());
            new
        });
        // SAFETY: what is in an `Arc` stays in place, and is only shared, until the list is dropped.
        unsafe { &*Arc::as_ptr(&kept) }
    }
}
