//! A `dyn Interface` behind a reference, a `Box` or an `Arc`, made into an object.

use std::cell::UnsafeCell;
use std::ffi::c_void;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::plugin::abi::shape::{Type, forms};
use crate::plugin::abi::{self, Method};
use crate::plugin::boundary::call::vtable;
use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::instance::{Instance, Lock, Mode};
use crate::plugin::boundary::interface::Interface;
use crate::plugin::boundary::scope::Scope;
use crate::plugin::boundary::shared::Reference;
use crate::plugin::boundary::value::converted::keep_in;
use crate::plugin::boundary::value::{Lift, Value};
use crate::plugin::handle::Handle;
use crate::plugin::handle::proxy::{Forwarder, HasProxy, Proxy};

/// The vtable entries of an interface for a value that may be unsized.
///
/// # Safety
///
/// Each function takes an instance with the layout `A`.
pub unsafe trait DynEntries<A: Instance> {
    const ENTRIES: &'static [Method];
}

/// The vtable entry for an `async fn`, which Rust cannot call through `dyn`. No method has this
/// entry's key, so it is never called.
pub const fn absent() -> Method {
    extern "C" fn never() {}
    Method { key: 0, function: never }
}

/// The instance of such an object. The object's `this` points to an `Arc` of it.
pub struct Pointer<I: ?Sized> {
    lock: Lock,
    /// Guarded by the lock.
    target: UnsafeCell<Target<I>>,
}

impl<I: ?Sized> Pointer<I> {
    pub const fn vtable(methods: &'static [Method]) -> abi::Vtable {
        vtable::<Arc<Self>>(methods)
    }
}

enum Target<I: ?Sized> {
    Boxed(Box<I>),
    Counted(Arc<I>),
    Lent(NonNull<I>, Mode),
    /// The call that it was lent for has ended.
    Returned,
}

// SAFETY: only `share` makes one, of an interface, and every interface is `Send + Sync`. The lock
// guards the target as an `RwLock` would.
unsafe impl<I: ?Sized> Send for Pointer<I> {}
// SAFETY: as for `Send`.
unsafe impl<I: ?Sized> Sync for Pointer<I> {}

// SAFETY: a target is given out exclusively only if it is a box, or was lent that way.
unsafe impl<I: ?Sized + 'static> Instance for Pointer<I> {
    type Value = I;

    unsafe fn lock<'a>(this: *mut c_void) -> Option<&'a Lock> {
        // SAFETY: the caller's promise.
        Some(&unsafe { &*this.cast::<Arc<Self>>() }.lock)
    }

    unsafe fn value(this: *mut c_void, mode: Mode) -> Result<*mut I, Failure> {
        // SAFETY: the caller's promises. The target is borrowed as the lock allows.
        unsafe {
            let target = (&*this.cast::<Arc<Self>>()).target.get();
            if mode == Mode::Exclusive
                && let Target::Boxed(value) = &mut *target
            {
                return Ok(&raw mut **value);
            }
            match (&*target, mode) {
                (Target::Boxed(value), _) => Ok((&raw const **value).cast_mut()),
                (Target::Counted(value), Mode::Shared) => Ok(Arc::as_ptr(value).cast_mut()),
                (Target::Lent(value, Mode::Exclusive), _)
                | (Target::Lent(value, _), Mode::Shared) => Ok(value.as_ptr()),
                (Target::Returned, _) => {
                    Err(Failure::failed("the object was lent for a call, which has ended"))
                }
                _ => Err(Failure::failed("the object is shared, and the method takes `&mut self`")),
            }
        }
    }
}

fn share<I: Interface + ?Sized>(target: Target<I>) -> (Handle<I>, Arc<Pointer<I>>) {
    let pointer = Arc::new(Pointer { lock: Lock::default(), target: UnsafeCell::new(target) });
    // SAFETY: that vtable is for a boxed `Arc<Pointer<I>>`.
    (Handle::from_reference(unsafe { Reference::share(pointer.clone(), I::DYN_VTABLE) }), pointer)
}

pub fn share_boxed<I: Interface + ?Sized>(value: Box<I>) -> Handle<I> {
    share(Target::Boxed(value)).0
}

pub fn share_counted<I: Interface + ?Sized>(value: Arc<I>) -> Handle<I> {
    share(Target::Counted(value)).0
}

/// What a `&dyn Interface` or a `&mut dyn Interface` crosses as.
///
/// When the lender drops this, the object forgets the borrow. If a receiver in C has kept the
/// handle, its later calls fail.
pub struct Lent<I: Interface + ?Sized> {
    handle: Handle<I>,
    /// `None` on the receiving side.
    lender: Option<Arc<Pointer<I>>>,
}

impl<I: Interface + ?Sized> Lent<I> {
    /// # Safety
    ///
    /// `target` is borrowed as `mode` says, until the result is dropped or is no longer used.
    pub unsafe fn new(target: NonNull<I>, mode: Mode) -> Self {
        let (handle, lender) = share(Target::Lent(target, mode));
        Self { handle, lender: Some(lender) }
    }

    /// The receiver's stand-in, which lives in `scope`.
    #[expect(clippy::mut_from_ref, reason = "the scope is an arena")]
    pub fn receive(self, scope: &Scope) -> &mut I::Proxy
    where
        I: HasProxy,
    {
        let proxy = I::Proxy::__new(Forwarder::new(self.handle.clone(), true));
        // SAFETY: a proxy borrows nothing. The scope keeps it in place, and gives it to nobody else.
        let proxy = unsafe { &mut *scope.park(proxy) };
        keep_in(scope, proxy.__forwarder_mut().stay_here());
        proxy
    }
}

impl<I: Interface + ?Sized> Drop for Lent<I> {
    fn drop(&mut self) {
        let Some(pointer) = &self.lender else { return };
        // SAFETY: this runs with the lock, which has waited for any call that was still inside.
        let forget = || unsafe { *pointer.target.get() = Target::Returned };
        if pointer.lock.with(Mode::Exclusive, forget).is_err() {
            // Either a method of the object is dropping the call that lent the object, or the
            // receiver has leaked the future of one of its methods. In both cases the object is
            // still borrowed.
            eprintln!("objsys: an object that was lent for a call is in use after that call");
            std::process::abort();
        }
    }
}

/// A struct of one handle. It has a name of its own, so that it does not share a `Handle`'s keys.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct RawLent(*const abi::Handle);

// SAFETY: the view is that of a tuple with one handle, which `self` keeps alive.
unsafe impl<I: Interface + ?Sized> Value for Lent<I> {
    type Raw = RawLent;
    const TYPE: &'static Type =
        &Type::As("Lent<{}>", &Type::Of(&forms::TUPLE, &[<Handle<I>>::TYPE]));

    fn __lend(&self, scope: &Scope) -> Result<RawLent, Failure> {
        self.handle.__lend(scope).map(RawLent)
    }

    unsafe fn __lift(raw: &RawLent, scope: &Scope) -> Result<Self, Failure> {
        // SAFETY: the caller's promise.
        let handle = unsafe { Handle::__lift(&raw.0, scope) }?;
        Ok(Self { handle, lender: None })
    }
}

// SAFETY: the result counts a reference of its own.
unsafe impl<I: Interface + ?Sized> Lift<'_> for Lent<I> {}
