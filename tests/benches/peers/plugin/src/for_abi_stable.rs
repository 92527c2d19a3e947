//! The plugin as abi_stable loads it.

use abi_stable::prefix_type::PrefixTypeTrait;
use abi_stable::sabi_trait::TD_Opaque;
use abi_stable::std_types::{RStr, RString};
use abi_stable::{export_root_module, sabi_extern_fn};
use async_ffi::{BorrowingFfiFuture, FutureExt};
use peers_api::for_abi_stable::{BoxedShop, Module, ModuleRef, Order, Shop};
use peers_api::{order, total};

struct Grocer;

impl Shop for Grocer {
    fn next(&self, n: u64) -> u64 {
        n + 1
    }

    fn copy(&self, text: RStr<'_>) -> RString {
        text.into()
    }

    fn total(&self, order: &Order) -> u64 {
        total!(order)
    }

    fn order(&self) -> Order {
        order!(Order)
    }

    fn next_later(&self, n: u64) -> BorrowingFfiFuture<'_, u64> {
        async move { n + 1 }.into_ffi()
    }
}

#[sabi_extern_fn]
fn new_shop() -> BoxedShop {
    BoxedShop::from_value(Grocer, TD_Opaque)
}

#[export_root_module]
fn root_module() -> ModuleRef {
    Module { new_shop }.leak_into_prefix()
}
