//! What the macros expand to. It may change in any release.

pub use crate::plugin::abi::describe::Subject;
pub use crate::plugin::abi::{function, shape};
pub use crate::plugin::boundary::call::{run_callback, serve, vtable};
pub use crate::plugin::boundary::failure::Failure;
pub use crate::plugin::boundary::instance::{
    Boxed, Entries, Instance, Mode, Permit, with_mut, with_ref,
};
pub use crate::plugin::boundary::interface::{ExtendedBy, InterfaceInfo, MethodInfo};
pub use crate::plugin::boundary::scope::Scope;
pub use crate::plugin::boundary::task::spawn;
pub use crate::plugin::boundary::value::Lift;
pub use crate::plugin::boundary::value::adapter::{
    Adapter, Checked, Direct, NotValue, Probe, Wrapped, WrappedOk,
};
pub use crate::plugin::boundary::value::added::{AddedList, AddedMember, AddedView, RawAdded};
pub use crate::plugin::boundary::value::converted::{As, keep_in};
pub use crate::plugin::boundary::value::depth::Level;
pub use crate::plugin::boundary::value::native::{Native, identify};
pub use crate::plugin::boundary::value::record::{Filled, RawFields, bad_tag};
pub use crate::plugin::boundary::value::rules::{check_argument, check_result};
pub use crate::plugin::boundary::value::standard::errors::copy_error;
pub use crate::plugin::class::locked::{construct, construct_default, notify, save, save_exact};
pub use crate::plugin::class::transfer::{SerializableHandle, restore, restore_exact, state_of};
pub use crate::plugin::class::unlisted::{NotImplemented, Unlisted};
pub use crate::plugin::class::{attach, run_hook};
pub use crate::plugin::handle::caller::{Caller, call_back};
pub use crate::plugin::handle::error::or_panic;
pub use crate::plugin::handle::family::{First, Interfaces, Position, Then, join};
pub use crate::plugin::handle::objects::*;
pub use crate::plugin::handle::proxy::{
    Forwarder, HasProxy, NoFallbacks, Older, Proxy, STATIC_COPIES,
};
pub use crate::plugin::handle::proxy_class::{
    NoProxyClass, ProxyClass, ProxyClassOf, any_default_uses_self,
};
pub use crate::shortcut::make_argument;

/// A condition in a `where` clause, with which a proxy's impl gives way to a blanket impl.
pub struct Bool<const VALUE: bool>;

/// `Chosen` is `A` if the condition is true, and otherwise `B`.
pub trait Choose<A: ?Sized, B: ?Sized> {
    /// One of the two types.
    type Chosen: ?Sized;
}

impl<A: ?Sized, B: ?Sized> Choose<A, B> for Bool<true> {
    type Chosen = A;
}

impl<A: ?Sized, B: ?Sized> Choose<A, B> for Bool<false> {
    type Chosen = B;
}

/// The macro hides this constant with its own if a blanket impl covers the proxy.
pub trait NotCovered {
    /// Always false.
    const IS_COVERED: bool = false;
}

impl<T> NotCovered for T {}

/// The ABI's types.
pub mod abi {
    pub use crate::plugin::abi::codec::{ClassCodec, ExtendedClass, config};
    pub use crate::plugin::abi::{
        Callback, Class, Function, Host, Kind, Method, Outcome, Plugin, Reply, Slice, TaskSpace,
        Vtable,
    };
}
