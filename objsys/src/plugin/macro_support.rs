//! What the macros expand to. It may change in any release.

pub use crate::plugin::abi::describe::Subject;
pub use crate::plugin::abi::{function, shape};
pub use crate::plugin::boundary::call::{run_callback, serve, vtable};
pub use crate::plugin::boundary::failure::Failure;
pub use crate::plugin::boundary::interface::{InterfaceInfo, MethodInfo};
pub use crate::plugin::boundary::scope::Scope;
pub use crate::plugin::boundary::task::spawn;
pub use crate::plugin::boundary::value::Lift;
pub use crate::plugin::boundary::value::adapter::{
    Adapter, Checked, Direct, NotValue, Probe, Wrapped, WrappedOk,
};
pub use crate::plugin::boundary::value::added::{AddedList, AddedMember, AddedView, RawAdded};
pub use crate::plugin::boundary::value::converted::As;
pub use crate::plugin::boundary::value::depth::Level;
pub use crate::plugin::boundary::value::native::{Native, identify};
pub use crate::plugin::boundary::value::record::{Filled, RawFields, bad_tag};
pub use crate::plugin::boundary::value::rules::{check_argument, check_result};
pub use crate::plugin::class::construct::{construct, construct_default};
pub use crate::plugin::class::lifecycle::notify;
pub use crate::plugin::class::transfer::{
    SerializableHandle, restore, restore_exact, save, save_exact, state_of,
};
pub use crate::plugin::class::unlisted::{NotImplemented, Unlisted};
pub use crate::plugin::class::{attach, run_hook};
pub use crate::plugin::handle::borrowed;
pub use crate::plugin::handle::caller::{Caller, call_back};
pub use crate::plugin::handle::error::or_unwind;

/// The ABI's types.
pub mod abi {
    pub use crate::plugin::abi::codec::{ClassCodec, ExtendedClass, config};
    pub use crate::plugin::abi::{
        Callback, Class, Function, Host, Kind, Method, Outcome, Plugin, Reply, Slice, Vtable,
    };
}
