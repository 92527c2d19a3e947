//! What a plugin links. A host links it too, for its handles and its own classes.
//!
//! Nothing here calls the operating system, or imports from the other wings.

#[expect(missing_docs, unsafe_code, reason = "it speaks the ABI, and the macros use it")]
#[allow(clippy::missing_errors_doc, clippy::missing_panics_doc, reason = "the macros use it")]
pub(crate) mod abi;
#[expect(missing_docs, unsafe_code, reason = "it speaks the ABI, and the macros use it")]
#[allow(clippy::missing_errors_doc, clippy::missing_panics_doc, reason = "the macros use it")]
pub(crate) mod boundary;
#[expect(missing_docs, unsafe_code, reason = "it speaks the ABI, and the macros use it")]
#[allow(clippy::missing_errors_doc, clippy::missing_panics_doc, reason = "the macros use it")]
pub(crate) mod class;
pub(crate) mod clustered;
#[expect(unsafe_code, reason = "it reads the host's table")]
pub(crate) mod cpu;
#[expect(missing_docs, unsafe_code, reason = "it speaks the ABI, and the macros use it")]
#[allow(clippy::missing_errors_doc, clippy::missing_panics_doc, reason = "the macros use it")]
pub(crate) mod handle;
#[cfg(any(feature = "host", feature = "logging"))]
pub(crate) mod level;
#[expect(unsafe_code, reason = "its constructor vouches for a table")]
pub(crate) mod linked;
#[cfg_attr(not(feature = "logging"), path = "no_logging.rs")]
#[allow(unsafe_code, reason = "it calls the host's table")]
mod logging;
pub mod macro_support;
pub(crate) mod store;

/// This wing's part of the crate's root.
pub(crate) mod exports {
    pub use super::boundary::interface::{ImplementedBy, Implements, Interface};
    pub use super::boundary::value::{Serde, Value};
    pub use super::class::construct::{Construct, Context, LookupError};
    pub use super::class::lifecycle::{Lifecycle, Notice, restart_call};
    pub use super::class::transfer::{SavedState, Transfer, TransferError, state};
    pub use super::clustered::Clustered;
    pub use super::handle::Handle;
    pub use super::handle::error::CallError;
    pub use super::store::Store;

    /// Traits that generic code needs as bounds, to call [`Handle::upcast`] and [`Handle::proxy`].
    pub mod bounds {
        pub use crate::plugin::boundary::interface::ExtendedBy;
        pub use crate::plugin::handle::proxy::HasProxy;
    }

    /// What goes with a [`Store`]: its errors, and counters.
    pub mod store {
        pub use crate::plugin::store::{Counter, Error, ErrorKind};
    }

    /// Plugins that are linked into their host.
    pub mod linked {
        pub use crate::plugin::linked::LinkedPlugin;
    }
}
