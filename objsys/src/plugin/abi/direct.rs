//! The host's table for short calls that a plugin makes without entering the host's code.
//!
//! The plugin runs the restartable sequences itself, on the registry's counters. That depends on
//! the counters' layout. So a host with a different layout refuses, and the calls then go through
//! the handle.

use std::sync::atomic::AtomicPtr;

use generations::__private::Entrance;

use super::table::Table;
use super::{Function, Handle, Object};

/// The extension's name.
pub const NAME: &str = "objsys.direct";

#[repr(C)]
pub struct DirectPaths {
    pub size: usize,
    /// Fills `path` and returns true, if the handle's object has a direct path for this caller.
    pub open: unsafe extern "C" fn(*const Handle, *const Expected, path: *mut Path) -> bool,
}

// SAFETY: it is `repr(C)`, and begins with its size. All of its fields are required.
unsafe impl Table for DirectPaths {
    const REQUIRED: usize = 2 * size_of::<usize>();
}

/// What the caller was compiled for.
#[repr(C)]
#[derive(PartialEq)]
pub struct Expected {
    layout: u32,
    /// The number of methods in its declaration of the interface, and a hash of their keys in order.
    pub methods: usize,
    keys: u64,
}

impl Expected {
    pub fn new(keys: impl ExactSizeIterator<Item = u64>) -> Self {
        let methods = keys.len();
        // The keys are hashes already.
        let keys = keys.fold(0, |hash: u64, key| hash.rotate_left(5).wrapping_mul(3) ^ key);
        Self { layout: Entrance::LAYOUT, methods, keys }
    }
}

/// A direct path to an object. It is valid while the handle lives.
#[repr(C)]
pub struct Path {
    /// Points to a pointer that is null whenever calls must go through the handle. The `Target`
    /// stays valid for as long as a guard that was entered before that pointer was loaded.
    pub target: *const AtomicPtr<Target>,
    pub entrance: Entrance,
}

/// The first fields of the host's record of a version.
#[repr(C)]
pub struct Target {
    pub object: Object,
    /// An entry for each method, in the order of the keys. It is `None` if the version lacks it.
    pub functions: *const Option<Function>,
}
