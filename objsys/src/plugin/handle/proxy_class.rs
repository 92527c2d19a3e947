//! An interface's proxy as a class of its own.
//!
//! The host puts an instance of this class in front of an older version that lacks a method. The
//! method's default body then runs under that instance's lock, as it would in a newer version.

use std::marker::PhantomData;

use crate::plugin::abi::{Outcome, Vtable};
use crate::plugin::boundary::interface::MethodInfo;
use crate::plugin::boundary::shared::Reference;

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "host"), expect(dead_code, reason = "only a host makes an instance"))]
pub struct ProxyClass {
    pub(crate) vtable: fn() -> &'static Vtable,
    /// Returns an instance that the vtable's functions accept, and that calls this object.
    pub(crate) create: fn(Reference) -> Outcome,
}

/// Its `CLASS` is the one below if the interface needs a class and has a proxy, and is otherwise that
/// of [`NoProxyClass`]. Only an interface with a lock needs one.
pub struct ProxyClassOf<I: ?Sized, const IS_NEEDED: bool>(PhantomData<I>);

#[cfg(feature = "host")]
const _: () = {
    use super::proxy::{HasProxy, inside_calls};
    use crate::plugin::boundary::instance::Locked;
    use crate::plugin::boundary::interface::{ImplementedBy, Interface};
    use crate::plugin::class::construct;

    impl<I: HasProxy + ImplementedBy<<I as Interface>::Proxy> + ?Sized> ProxyClassOf<I, true> {
        pub const CLASS: Option<ProxyClass> = Some(ProxyClass {
            vtable: || I::VTABLE,
            create: |object| {
                const { assert!(I::LOCKED) };
                construct::create(|| Ok(Locked::new(inside_calls::<I>(object))))
            },
        });
    }
};

pub trait NoProxyClass {
    const CLASS: Option<ProxyClass> = None;
}

impl<T> NoProxyClass for T {}

pub const fn any_default_uses_self(mut methods: &[MethodInfo]) -> bool {
    while let [first, rest @ ..] = methods {
        if first.default_uses_self {
            return true;
        }
        methods = rest;
    }
    false
}
