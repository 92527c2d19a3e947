//! The untyped core of a handle, which the generated methods call.

use std::ffi::c_void;

use super::error::CallError;
use super::future::CallFuture;
use crate::plugin::abi::{Callback, Fault, Function, Kind, Object, Outcome, Reply, TaskSpace};
use crate::plugin::boundary::call::receive;
use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::interface::{InterfaceInfo, MethodInfo};
use crate::plugin::boundary::shared::Reference;
use crate::plugin::boundary::value::Owned;
use crate::shortcut::{self, Direct};

/// Calls a raw function with the lent arguments: `(function, this, reply)`.
pub trait RawCall: Fn(Function, *mut c_void, *mut Reply) -> Outcome + Copy {}

impl<F: Fn(Function, *mut c_void, *mut Reply) -> Outcome + Copy> RawCall for F {}

/// A reference to an object, and the direct path to it if it has one.
pub struct Caller {
    pub(crate) direct: Direct,
    pub(super) reference: Reference,
}

impl Caller {
    /// For calls to the methods of `interface`, and no others.
    pub(super) fn new(reference: Reference, interface: &InterfaceInfo) -> Self {
        Self {
            // SAFETY: the reference is kept beside it.
            direct: unsafe { Direct::new(&reference, interface) },
            reference,
        }
    }

    /// Makes a short or a blocking call.
    ///
    /// # Safety
    ///
    /// `method` is of the interface given to `new`, and `raw_call` and `R` have its signature. If
    /// `PINNED`, a guard from `Direct::enter` is held.
    #[inline(always)]
    pub unsafe fn call<R: Owned, const PINNED: bool>(
        &self,
        method: &'static MethodInfo,
        raw_call: impl RawCall,
    ) -> Result<R, CallError> {
        // Each path converts its own result, because merging the results first would move them from
        // registers to memory.
        let error = move |failure| self.error(method, failure);
        // SAFETY: the caller's promises.
        unsafe {
            let run = move |object: &Object, found| invoke(method, object, found, raw_call);
            if method.kind == Kind::Short {
                if let Some(result) = self.direct.short::<_, PINNED>(method, run) {
                    return result.map_err(error);
                }
            } else if let Some(result) = self.direct.hold().map(|hold| hold.run(method, run))
                && !result.as_ref().is_err_and(|it| it.kind() == Fault::RESTART)
            {
                return result.map_err(error);
            }
            Direct::mark_missed();
            call_by_key(&self.reference, method, raw_call).map_err(error)
        }
    }

    /// Prepares an async call.
    ///
    /// # Safety
    ///
    /// As for [`CallFuture::new`].
    #[inline(always)]
    pub unsafe fn start<'a, R: Owned, C: RawCall>(
        &'a self,
        method: &'static MethodInfo,
        space: &'a mut TaskSpace,
        raw_call: C,
    ) -> CallFuture<'a, R, C> {
        // SAFETY: the caller's promises.
        unsafe { CallFuture::new(self, method, space, raw_call) }
    }

    #[cold]
    #[inline(never)]
    pub fn error(&self, method: &'static MethodInfo, failure: Failure) -> CallError {
        CallError::new(self.reference.name(), method.name, failure)
    }
}

/// The general way to call, with the method found by its key.
///
/// # Safety
///
/// `raw_call` and `R` have `method`'s signature.
#[inline(never)]
pub(crate) unsafe fn call_by_key<R: Owned>(
    reference: &Reference,
    method: &MethodInfo,
    raw_call: impl RawCall,
) -> Result<R, Failure> {
    // SAFETY: the object is protected while the body runs, and the key fixes the signature.
    shortcut::call(reference, method, |object| unsafe {
        invoke(method, object, object.find(method.key), raw_call)
    })
}

/// # Safety
///
/// `object` is protected, `found` is its entry for `method`, and `raw_call` and `R` have `method`'s
/// signature.
#[inline(always)]
unsafe fn invoke<R: Owned>(
    method: &MethodInfo,
    object: &Object,
    found: Option<Function>,
    raw_call: impl RawCall,
) -> Result<R, Failure> {
    let (function, this) = method.target(object, found)?;
    // SAFETY: the caller's promises.
    unsafe { receive(|reply| raw_call(function, this, reply)) }
}

/// Calls a borrowed callback. Its failure unwinds through the method that it was lent to.
///
/// # Safety
///
/// The callback is still lent, and `raw_call` and `R` have its signature.
pub unsafe fn call_back<R: Owned>(callback: Callback, raw_call: impl RawCall) -> R {
    // SAFETY: the caller's promises. The lender is waiting for the method, so it is mapped.
    unsafe { receive(|reply| raw_call(callback.function, callback.this, reply)) }
        .unwrap_or_else(|failure| failure.unwind())
}
