//! The host: the registry, its objects, and the swaps between their versions.

pub(crate) mod cpus;
pub(crate) mod error;
pub(crate) mod events;
#[expect(unsafe_code, reason = "it loads code")]
pub(crate) mod loader;
#[expect(unsafe_code, reason = "plugins call it")]
mod logging;
pub(crate) mod manifest;
#[expect(unsafe_code, reason = "it protects versions with guards and counts")]
pub(crate) mod object;
#[expect(unsafe_code, reason = "its calls rely on its guard")]
mod pinned;
pub(crate) mod registry;
#[expect(unsafe_code, reason = "it speaks the ABI")]
pub(crate) mod source;
pub(crate) mod store;
pub(crate) mod swap;
#[expect(unsafe_code, reason = "it calls the C library")]
pub(crate) mod sys;
pub(crate) mod wait;
pub(crate) mod workers;

/// What this module adds to the crate's root.
pub(crate) mod exports {
    pub use generations;

    pub use super::error::{Error, Phase};
    pub use super::loader::{Hazard, Holder, OpenError, OpenErrorKind};
    pub use super::manifest::Mismatch;
    pub use super::pinned::Pinned;
    pub use super::registry::{Class, Registry, RegistryBuilder, Retirement};
    pub use super::source::{AdoptedLibrary, HostClass, OpenOptions, Plugin, Source};
    pub use super::swap::{PendingSwap, SwapOptions, SwapReport};

    /// What [`Registry::status`] and [`Registry::subscribe`] report.
    pub mod status {
        pub use crate::host::events::{ActiveCall, Delays, Event, EventKind, Origin, Stall};
        pub use crate::host::loader::LeftBehind;
        pub use crate::host::object::Retired;
        pub use crate::host::registry::{ObjectStatus, Status};
        pub use crate::host::store::StoreStatus;
        pub use crate::host::swap::SwapStatus;
    }
}
