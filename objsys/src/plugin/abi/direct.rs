//! The host's table for short calls that a plugin makes without entering the host's code.
//!
//! The plugin runs the restartable sequences itself, on the registry's counters. That ties it to
//! their layout, so a host whose layout differs says no, and the calls go through the handle.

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

/// It is valid while the handle lives.
#[repr(C)]
pub struct Path {
    /// Null whenever calls must go through the handle. What it points to lasts as long as a guard
    /// that was entered before the load.
    pub target: *const AtomicPtr<Target>,
    pub entrance: Entrance,
}

/// The head of a version.
#[repr(C)]
pub struct Target {
    pub object: Object,
    /// An entry for each method, in the order of the keys. It is `None` if the version lacks it.
    pub functions: *const Option<Function>,
}
