//! What the plugin's wing reaches without the ABI when it is linked into the host itself.
//!
//! This is the only import that runs from that wing to this one. A build without a host has
//! `../shortcut.rs` in its place.

pub use crate::host::object::Direct;
use crate::plugin::abi::store::Stores;
use crate::plugin::cpu::Cpus;

pub const CPUS: Option<&Cpus> = Some(&crate::host::cpus::TABLE);
pub const STORES: Option<Stores> = Some(crate::host::store::TABLE);

/// Counts an object of the host's own for the version whose method is making it.
pub fn count_new_object() -> Option<Box<dyn Send + Sync>> {
    Some(Box::new(crate::host::object::HandedOutObject::new(false)?))
}
