//! Objects in a host: a handle points to a slot, and the slot to the current version.
//!
//! A call takes one of two paths. On the [`direct`] path, it takes a guard, loads a pointer to the
//! version, and calls the method. That pointer is null while the slot has a swap's [`gate`] or an
//! [`interposer`], or has no version at all. The call then takes the [`routed`] path.

mod adaptor;
mod blueprint;
mod direct;
mod gate;
mod handed_out;
mod inside;
mod interposed;
mod interposer;
mod lifetime;
mod native;
mod ops;
mod policy;
mod record;
mod retired;
mod routed;
mod runtime;
mod slot;
mod state;
mod version;

pub use adaptor::{Adaptor, Adaptors};
pub use blueprint::{Blueprint, Code, Functions};
pub use direct::{DIRECT_PATHS, Direct, DirectHold};
pub use gate::{Arrival, Gate, Quiet, State as GateState, WaitList, Wakers};
pub use handed_out::HandedOutObject;
pub use inside::{is_inside, thread_number};
pub use interposer::{Call, CallOutcome, Interposer, Refusal};
pub use ops::{new_slot, reference_to, slot_of};
pub use policy::{Bounds, Stage};
pub use record::ObjectRecord;
pub use retired::Retired;
pub use runtime::{Control, Runtime};
pub use slot::{Routing, Slot};
pub use state::{CarryError, carry};
pub use version::{Candidate, VersionRef};

/// The primitives that the gate and a version's counts use. The loom tests supply their own module
/// in its place.
mod sync {
    pub use std::sync::atomic::{AtomicU32, AtomicU64, fence};
    pub use std::sync::{Condvar, Mutex, MutexGuard};
    pub use std::thread::yield_now;

    pub use crate::host::wait::YIELDING;
}
