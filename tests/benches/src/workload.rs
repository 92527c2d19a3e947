//! The plugin that the suites call, and the ways to reach it without a handle.

#[path = "../../fixtures/workload/src/ledgers.rs"]
#[allow(dead_code, reason = "only the plugin has instances of its classes")]
mod ledgers;
#[path = "../../fixtures/workload/src/shared.rs"]
mod shared;

use std::ffi::c_void;
use std::path::{Path, PathBuf};
use std::{mem, ptr};

use anyhow::Result;
use objsys::__private::abi::{Outcome, Reply};
use objsys::{Handle, Plugin, Registry};

pub use ledgers::{ExclusiveLedger, StoredLedger};
pub use shared::*;

pub fn file() -> PathBuf {
    plugin_builder::rust("workload")
}

pub fn open(file: &Path) -> Result<Plugin> {
    // SAFETY: the benchmarks open only this workspace's plugins.
    Ok(unsafe { Plugin::open(file) }?)
}

/// The one copy of the plugin that is never unloaded, so that raw pointers into it stay good.
pub fn resident() -> Result<&'static Plugin> {
    static RESIDENT: std::sync::OnceLock<Plugin> = std::sync::OnceLock::new();
    let plugin = open(&file())?;
    Ok(RESIDENT.get_or_init(|| plugin))
}

/// An object of the resident plugin.
pub fn load(registry: &Registry) -> Result<Handle<dyn Workload>> {
    Ok(registry.load("workload", resident()?)?)
}

/// The very function that a handle calls for [`Workload::next`], and its first argument: what a
/// peer's pointer points to.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Next {
    function: unsafe extern "C" fn(&Trivial, u64, *mut Reply) -> Outcome,
    this: &'static Trivial,
}

/// A function with no way to report a panic.
pub type Bare = extern "C" fn(*const c_void, u64) -> u64;

impl Next {
    pub fn find() -> Result<(Self, Bare)> {
        let registry = Registry::new();
        let (next, bare) = load(&registry)?.addresses()?;
        // SAFETY: the functions have these types, and their plugin is never unloaded.
        let (function, bare) = unsafe { (mem::transmute_copy(&next), mem::transmute_copy(&bare)) };
        let this = &Trivial;
        Ok((Self { function, this }, bare))
    }

    #[inline(always)]
    pub fn call(&self, n: u64) -> u64 {
        // SAFETY: the result fits in a word, so the function needs no reply.
        let outcome = unsafe { (self.function)(self.this, n, ptr::null_mut()) };
        assert!(outcome.fault.is_null());
        outcome.word
    }
}

/// How often this thread has allocated, in the host and in the plugin.
pub fn allocations(handle: &Handle<dyn Workload>) -> u64 {
    Trivial.allocations() + handle.allocations().expect("it is loaded")
}
