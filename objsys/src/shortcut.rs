//! What a build without a host has in place of `host/shortcut.rs`. Everything goes through the ABI.

use crate::plugin::abi::store::Stores;
use crate::plugin::abi::{Function, Object};
use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::interface::{InterfaceInfo, MethodInfo};
use crate::plugin::boundary::shared::Reference;
use crate::plugin::cpu::Cpus;

pub const CPUS: Option<&Cpus> = None;
pub const STORES: Option<Stores> = None;

pub fn count_new_object() -> Option<Box<dyn Send + Sync>> {
    None
}

/// A direct path that is always closed. Its functions are `unsafe` only to match the host's.
pub struct Direct;

impl Direct {
    pub unsafe fn new(_: &Reference, _: &InterfaceInfo) -> Self {
        Self
    }

    #[inline(always)]
    pub fn mark_missed() {}

    #[inline(always)]
    pub unsafe fn short<R, const PINNED: bool>(
        &self,
        _: &MethodInfo,
        _: impl FnOnce(&Object, Option<Function>) -> Result<R, Failure>,
    ) -> Option<Result<R, Failure>> {
        None
    }

    #[inline(always)]
    pub unsafe fn blocking<R>(
        &self,
        _: &MethodInfo,
        _: impl FnOnce(&Object, Option<Function>) -> R,
    ) -> Option<R> {
        None
    }
}
