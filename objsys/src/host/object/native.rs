//! Checks native types by their `TypeId`s, which a manifest cannot contain.

use std::mem::transmute;
use std::ptr;

use crate::host::manifest::Mismatch;
use crate::plugin::abi::shape::Identify;
use crate::plugin::abi::{Function, Vtable};
use crate::plugin::boundary::interface::MethodInfo;
use crate::plugin::boundary::value::native::BUILD_TOGETHER;

/// Refuses a vtable in which `method` borrows other native types than the caller lends. The
/// manifests have been compared already, so only the `TypeId`s are left to compare.
///
/// # Safety
///
/// `vtable` follows the ABI, and its code is mapped.
pub unsafe fn check_types(method: &MethodInfo, vtable: &Vtable) -> Result<(), Mismatch> {
    let Some(ours) = method.identify else {
        return Ok(());
    };
    // SAFETY: the caller's promise, and the ABI gives the function under this key that type.
    let theirs = unsafe { vtable.find(!method.key).map(|it| transmute::<Function, Identify>(it)) };
    let identity = |identify: Identify| identify(ptr::null_mut(), ptr::null_mut()).word;
    // A vtable may lack the whole method, if that has a default body.
    if theirs.is_none_or(|theirs| identity(theirs) == identity(ours)) {
        return Ok(());
    }
    let message =
        format!("method `{}` borrows a native type that differs: {BUILD_TOGETHER}", method.name);
    Err(Mismatch::new(Some(method.name), message))
}
