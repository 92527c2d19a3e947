//! The functions that make a slot usable as a handle of the ABI.

use std::ffi::c_void;
use std::ptr;
use std::sync::Arc;

use super::record::ObjectRecord;
use super::routed::AsyncCall;
use super::slot::Slot;
use super::version::Candidate;
use crate::plugin::abi::{Handle, HandleOps, Outcome, Request, Slice};
use crate::plugin::boundary::failure::conclude_unit;
use crate::plugin::boundary::shared::{Reference, release_arc, retain_arc};
use crate::plugin::boundary::waker;

static OPS: HandleOps = HandleOps {
    size: size_of::<HandleOps>(),
    retain: retain_arc::<Slot>,
    release: release_arc::<Slot>,
    name,
    call,
    start,
    poll,
    finish,
};

pub fn new_slot(record: Arc<ObjectRecord>, first: Candidate) -> Arc<Slot> {
    Arc::new(Slot::new(&OPS, record, first))
}

pub fn reference_to(slot: Arc<Slot>) -> Reference {
    // SAFETY: a slot's first field is its handle, and that handle's `retain` and `release` treat
    // the pointer as an `Arc<Slot>`.
    unsafe { Reference::from_raw(Arc::into_raw(slot).cast()) }
}

/// The slot that a reference points to, if it points to a slot of this image.
#[inline]
pub fn slot_of(reference: &Reference) -> Option<&Slot> {
    // SAFETY: only slots have these functions, and the reference keeps this one alive.
    ptr::eq(reference.ops(), &OPS).then(|| unsafe { &*reference.as_ptr().cast() })
}

/// # Safety
///
/// `handle` is a slot and `method` is UTF-8, and both live for `'a`.
unsafe fn parts<'a>(handle: *const Handle, method: Slice) -> (&'a Slot, &'a str) {
    // SAFETY: the caller's promises.
    unsafe { (&*handle.cast(), str::from_utf8_unchecked(method.items())) }
}

unsafe extern "C" fn name(handle: *const Handle) -> Slice {
    // SAFETY: the ABI passes a live handle, which has these functions and so is a slot.
    Slice::new(unsafe { &*handle.cast::<Slot>() }.record.name.as_bytes())
}

unsafe extern "C" fn call(handle: *const Handle, request: *const Request) -> Outcome {
    // SAFETY: as in `name`; the request is valid for the call, and the slot protects the object.
    conclude_unit(|| unsafe {
        let Request { method, kind, body, context } = *request;
        let (slot, method) = parts(handle, method);
        slot.call(method, kind, |object| body(context, object))
    })
}

unsafe extern "C" fn start(handle: *const Handle, method: Slice) -> *mut c_void {
    // SAFETY: as in `name`, and the ABI has both outlive the call.
    let (slot, method) = unsafe { parts(handle, method) };
    Box::into_raw(Box::new(AsyncCall::new(slot, method))).cast()
}

unsafe extern "C" fn poll(
    routed: *mut c_void,
    request: *const Request,
    waker: *const Handle,
) -> Outcome {
    // SAFETY: as in `call`; `start` made the routed call, and one thread at a time polls it.
    conclude_unit(|| unsafe {
        let (Request { body, context, .. }, waker) = (&*request, waker::borrow(waker));
        (*routed.cast::<AsyncCall<'_>>()).poll(&waker, &mut |object| body(*context, object))
    })
}

unsafe extern "C" fn finish(routed: *mut c_void) {
    // SAFETY: `start` boxed it, and it is finished once.
    drop(unsafe { Box::from_raw(routed.cast::<AsyncCall<'_>>()) });
}
