//! Counted references to objects, and the objects that have no name and are never swapped.

use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::Arc;

use super::failure::{Failure, accept, conclude_unit};
use super::link;
use crate::plugin::abi::{
    Fault, Handle, HandleOps, Kind, Object, Outcome, Request, Slice, Vtable, WAKE,
};

/// One counted reference to an ABI handle.
pub struct Reference(NonNull<Handle>);

// SAFETY: the ABI lets any thread use any handle.
unsafe impl Send for Reference {}
// SAFETY: as for `Send`.
unsafe impl Sync for Reference {}

impl Reference {
    /// Makes an object of `value`. In a plugin, the object has a hold on the library.
    ///
    /// # Safety
    ///
    /// `vtable` is for a `Box<T>`.
    pub unsafe fn share<T: Send + Sync + 'static>(value: T, vtable: &'static Vtable) -> Self {
        let object = Object { this: Box::into_raw(Box::new(value)).cast(), vtable };
        // SAFETY: the object is new, and either function gives one reference to it.
        unsafe {
            Self::from_raw(match link::host() {
                Some(host) => (host.share)(object),
                None if object.find(WAKE).is_some() => adopt(object, None),
                None => adopt(object, crate::shortcut::count_new_object()),
            })
        }
    }

    /// # Safety
    ///
    /// The caller owns one reference to `handle`, and gives it up.
    pub unsafe fn from_raw(handle: *const Handle) -> Self {
        // SAFETY: a handle that has a reference is not null.
        Self(unsafe { NonNull::new_unchecked(handle.cast_mut()) })
    }

    /// # Safety
    ///
    /// `handle` is alive.
    pub unsafe fn retain(handle: *const Handle) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            ((*handle).ops.retain)(handle);
            Self::from_raw(handle)
        }
    }

    #[inline]
    pub fn as_ptr(&self) -> *const Handle {
        self.0.as_ptr()
    }

    #[inline]
    pub fn ops(&self) -> &'static HandleOps {
        // SAFETY: this reference keeps the handle alive.
        unsafe { self.0.as_ref().ops }
    }

    pub fn name(&self) -> String {
        // SAFETY: the name lives as long as the handle.
        unsafe { (self.ops().name)(self.as_ptr()).to_text() }
    }

    /// Runs `body` on the current instance, under the protection that `kind` calls for.
    ///
    /// `body` runs again each time it asks for a restart, and must not unwind.
    pub fn call<R>(
        &self,
        method: &str,
        kind: Kind,
        body: impl FnMut(&Object) -> Result<R, Failure>,
    ) -> Result<R, Failure> {
        // SAFETY: this reference keeps the handle alive, and the request is valid for the call.
        unsafe { request(method, kind, body, |request| (self.ops().call)(self.as_ptr(), request)) }
    }
}

impl Clone for Reference {
    fn clone(&self) -> Self {
        // SAFETY: this reference keeps the handle alive.
        unsafe { Self::retain(self.as_ptr()) }
    }
}

impl Drop for Reference {
    fn drop(&mut self) {
        // SAFETY: this gives up the one reference that `self` owns.
        unsafe { (self.ops().release)(self.as_ptr()) }
    }
}

/// Wraps `body` in a [`Request`], and submits it. Returns the result of the body's last run, or
/// else the reason why the body did not run.
///
/// # Safety
///
/// `submit` passes the request to `call` or `poll` of a live handle.
pub unsafe fn request<R, B: FnMut(&Object) -> Result<R, Failure>>(
    method: &str,
    kind: Kind,
    body: B,
    submit: impl FnOnce(*const Request) -> Outcome,
) -> Result<R, Failure> {
    unsafe extern "C" fn run<R, B: FnMut(&Object) -> Result<R, Failure>>(
        context: *mut c_void,
        object: *const Object,
    ) -> u32 {
        // SAFETY: the context is the body below, and the handle passes a protected object.
        unsafe { (*context.cast::<Body<B, R>>()).run(&*object) }
    }
    let mut body = Body::new(body);
    let method = Slice::new(method.as_bytes());
    let request = Request { method, kind, body: run::<R, B>, context: (&raw mut body).cast() };
    // SAFETY: faults of a handle come from the host, which is always mapped.
    unsafe { accept(submit(&request))? };
    body.last_result()
}

/// The caller's half of a call, and what it last returned.
pub struct Body<B, R>(B, Option<Result<R, Failure>>);

impl<R, B: FnMut(&Object) -> Result<R, Failure>> Body<B, R> {
    #[inline]
    pub fn new(body: B) -> Self {
        Self(body, None)
    }

    /// Runs the body. Returns 0 on success, and otherwise the kind of the fault.
    #[inline]
    pub fn run(&mut self, object: &Object) -> u32 {
        self.1.insert(self.0(object)).as_ref().err().map_or(0, Failure::kind)
    }

    #[inline]
    pub fn last_result(self) -> Result<R, Failure> {
        self.1.unwrap_or_else(|| Err(Failure::new(Fault::FAILED, "the call was not made")))
    }
}

/// The host's record of where an unnamed object came from. It keeps the object's code mapped, and
/// counts the object as belonging to the version that made it.
pub trait Maker: Send + Sync {
    /// Runs a call to the object, so that any objects that the call makes are counted for the same
    /// version.
    fn run(&self, call: &mut dyn FnMut());
}

/// An object that lives until its last reference is dropped.
#[repr(C)]
struct Shared {
    handle: Handle,
    object: Object,
    owned: bool,
    /// Dropped after the object is destroyed.
    maker: Option<Box<dyn Maker>>,
}

// SAFETY: the ABI lets any thread call and destroy any instance.
unsafe impl Send for Shared {}
// SAFETY: as for `Send`.
unsafe impl Sync for Shared {}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.owned {
            // SAFETY: no reference is left, so no call is running, and `maker` keeps the code mapped.
            // A panic has been through the panic hook, and there is nobody to return it to.
            _ = unsafe { destroy(self.object) };
        }
    }
}

/// # Safety
///
/// The caller owns `object`, no call can reach it any more, and its code is mapped.
pub unsafe fn destroy(object: Object) -> Result<(), Failure> {
    // SAFETY: the caller's promise.
    unsafe { accept(((*object.vtable).destroy)(object.this)) }.map(drop)
}

/// Drops `reference`. If it was the last one, returns the outcome of the object's destructor.
///
/// # Safety
///
/// It came from [`adopt`].
#[cfg(feature = "host")]
pub unsafe fn release_and_report(reference: Reference) -> Result<(), Failure> {
    // SAFETY: the caller's promise, and the `Arc` takes the reference's count over.
    let shared = unsafe { Arc::from_raw(ManuallyDrop::new(reference).as_ptr().cast::<Shared>()) };
    let Some(mut shared) = Arc::into_inner(shared) else { return Ok(()) };
    shared.owned = false;
    // SAFETY: no reference is left, and `shared` still keeps the code mapped.
    unsafe { destroy(shared.object) }
}

/// Takes over `object`, and returns one reference to it.
///
/// # Safety
///
/// Nothing else owns `object`, and its code stays mapped while `maker` lives.
pub unsafe fn adopt(object: Object, maker: Option<Box<dyn Maker>>) -> *const Handle {
    let shared = Shared { handle: Handle { ops: &OPS }, object, owned: true, maker };
    Arc::into_raw(Arc::new(shared)).cast()
}

/// A reference to an object that something else owns.
///
/// # Safety
///
/// `object` is alive during every call through the reference.
pub unsafe fn borrow(object: Object) -> Reference {
    let shared = Shared { handle: Handle { ops: &OPS }, object, owned: false, maker: None };
    // SAFETY: the new `Arc`'s one reference is given up.
    unsafe { Reference::from_raw(Arc::into_raw(Arc::new(shared)).cast()) }
}

/// Whether no clone of `reference` is left.
///
/// # Safety
///
/// It came from [`borrow`].
pub unsafe fn is_last_borrow(reference: &Reference) -> bool {
    // SAFETY: the caller's promise. The count is not changed.
    let mut shared =
        ManuallyDrop::new(unsafe { Arc::from_raw(reference.as_ptr().cast::<Shared>()) });
    Arc::get_mut(&mut shared).is_some()
}

static OPS: HandleOps = HandleOps {
    size: size_of::<HandleOps>(),
    retain: retain_arc::<Shared>,
    release: release_arc::<Shared>,
    name,
    call,
    start,
    poll,
    finish,
};

/// `retain` for a handle at the head of an `Arc<T>`.
pub unsafe extern "C" fn retain_arc<T>(handle: *const Handle) {
    // SAFETY: the ABI passes a live handle, which came from `Arc::<T>::into_raw`.
    unsafe { Arc::increment_strong_count(handle.cast::<T>()) }
}

/// `release` for a handle at the head of an `Arc<T>`.
pub unsafe extern "C" fn release_arc<T>(handle: *const Handle) {
    // SAFETY: as in `retain_arc`, and the caller gives up its reference.
    unsafe { Arc::decrement_strong_count(handle.cast::<T>()) }
}

extern "C" fn name(_: *const Handle) -> Slice {
    Slice::new(b"(unnamed)")
}

unsafe extern "C" fn call(handle: *const Handle, request: *const Request) -> Outcome {
    // SAFETY: the caller's reference keeps the object alive, and the request is valid.
    unsafe {
        let (shared, request) = (&*handle.cast::<Shared>(), &*request);
        let mut run = || _ = (request.body)(request.context, &shared.object);
        match &shared.maker {
            Some(maker) => maker.run(&mut run),
            None => run(),
        }
    }
    conclude_unit(|| Ok(()))
}

/// The caller's reference is all the protection that an async call needs.
extern "C" fn start(handle: *const Handle, _: Slice) -> *mut c_void {
    handle.cast_mut().cast()
}

unsafe extern "C" fn poll(
    pending: *mut c_void,
    request: *const Request,
    _: *const Handle,
) -> Outcome {
    // SAFETY: `start` returned the handle, which outlives the call.
    unsafe { call(pending.cast(), request) }
}

extern "C" fn finish(_: *mut c_void) {}
