//! The host's services that the `plugin` module calls directly, instead of through the ABI, when it
//! is compiled into the host itself.
//!
//! This file is the only way in which `plugin` imports from `host`. A build without a host has
//! `../shortcut.rs` in its place.

use crate::host::object::slot_of;
pub use crate::host::object::{Direct, DirectHold};
use crate::plugin::abi::Object;
use crate::plugin::abi::store::Stores;
use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::interface::MethodInfo;
use crate::plugin::boundary::shared::{Body, Maker, Reference};
use crate::plugin::cpu::Cpus;

pub const CPUS: Option<&Cpus> = Some(&crate::host::cpus::TABLE);
pub const STORES: Option<Stores> = Some(crate::host::store::TABLE);

/// Counts an object that the host's own code is making, as one that the version whose method is
/// running has handed out.
pub fn count_new_object() -> Option<Box<dyn Maker>> {
    Some(Box::new(crate::host::object::HandedOutObject::new(false)?))
}

/// Runs `make`, which turns a call's argument into an object.
pub fn make_argument<R>(make: impl FnOnce() -> R) -> R {
    crate::host::object::HandedOutObject::make_argument(make)
}

/// Like [`Reference::call`], but it saves two indirect calls if the object is in one of this host's
/// registries.
#[inline]
pub fn call<R>(
    reference: &Reference,
    method: &MethodInfo,
    body: impl FnMut(&Object) -> Result<R, Failure>,
) -> Result<R, Failure> {
    match slot_of(reference) {
        Some(slot) => {
            let mut body = Body::new(body);
            slot.call(method.name, method.kind, |object| body.run(object))?;
            body.last_result()
        }
        None => reference.call(method.name, method.kind, body),
    }
}
