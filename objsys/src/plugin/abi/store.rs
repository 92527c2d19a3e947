//! The host's table for stores, which [`Host::extension`](super::Host::extension) finds by name.
//!
//! `include/objsys_store.h` states each function's rules. Keys and values are borrowed for the
//! call, and the host keeps only copies of their bytes.

use std::ffi::c_void;
use std::sync::atomic::AtomicU64;

use super::{Outcome, Reply, Slice};

/// The extension's name.
pub const NAME: &str = "objsys.stores";

/// An object, as the owner of stores and counters. A reference does not keep the object alive.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Owner(pub *const c_void);

/// One store. A reference keeps its address valid, but not its entries.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Store(pub *const c_void);

/// An encoded value, and the version of its format.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Entry {
    pub version: u32,
    pub value: Slice,
}

/// Decides an update. `old` is null if the key has no entry. It delivers the new [`Entry`] to
/// `reply`, or null to remove the key, or nothing to leave the key as it is.
pub type Change = unsafe extern "C" fn(context: *mut c_void, old: *const Entry, reply: *mut Reply);

/// The kinds of fault that only these functions give.
pub mod fault {
    /// The store has entries in a version that the caller cannot read, or is open in code that
    /// writes such a version.
    pub const VERSION: u32 = 64;
    /// The key is locked by an update that is waiting for the caller.
    pub const DEADLOCK: u32 = 65;
    /// The key is locked by an update that is taking too long.
    pub const TIMED_OUT: u32 = 66;
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Stores {
    pub size: usize,
    pub retain_owner: unsafe extern "C" fn(Owner),
    pub release_owner: unsafe extern "C" fn(Owner),
    /// Finds or makes a store, and gives one reference to it in the word. `versions` are the `u32`
    /// versions that the caller can read, beginning with the one that it writes.
    pub open: unsafe extern "C" fn(Owner, name: Slice, versions: Slice) -> Outcome,
    pub release: unsafe extern "C" fn(Store),
    /// The word is 1 if the key has an [`Entry`], which goes to `reply` unless that is null.
    pub get: unsafe extern "C" fn(Store, key: Slice, reply: *mut Reply) -> Outcome,
    /// The word is 1 if the entry was written. If `careful` is true, an old entry is replaced only
    /// if it has the same version and cannot have fields.
    pub insert: unsafe extern "C" fn(Store, key: Slice, Entry, careful: bool) -> Outcome,
    /// The word is 1 if the key had an entry.
    pub remove: unsafe extern "C" fn(Store, key: Slice) -> Outcome,
    /// Calls `change` once, while no other thread can write the key.
    pub update: unsafe extern "C" fn(Store, key: Slice, Change, context: *mut c_void) -> Outcome,
    pub len: unsafe extern "C" fn(Store) -> Outcome,
    pub clear: unsafe extern "C" fn(Store) -> Outcome,
    /// Delivers a slice of keys, each a [`Slice`]. The word is the next cursor, or 0 at the end.
    pub scan: unsafe extern "C" fn(Store, cursor: u64, reply: *mut Reply) -> Outcome,
    /// Finds or makes a counter, and gives one reference to it in the word.
    pub counter: unsafe extern "C" fn(Owner, name: Slice) -> Outcome,
    pub release_counter: unsafe extern "C" fn(*const AtomicU64),
}
