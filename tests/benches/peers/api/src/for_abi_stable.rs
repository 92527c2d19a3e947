//! A root module that makes a trait object. Futures come from async-ffi, as abi_stable has none.

#![allow(non_camel_case_types, non_local_definitions, reason = "in abi_stable's macros")]

use abi_stable::library::RootModule;
use abi_stable::sabi_types::VersionStrings;
use abi_stable::std_types::{RBox, RStr, RString, RVec};
use abi_stable::{StableAbi, declare_root_module_statics, package_version_strings, sabi_trait};
use async_ffi::BorrowingFfiFuture;

#[derive(StableAbi)]
#[repr(C)]
pub struct Order {
    pub customer: RString,
    pub items: RVec<RString>,
    pub prices: RVec<u64>,
}

#[sabi_trait]
pub trait Shop: Send + Sync {
    fn next(&self, n: u64) -> u64;
    fn copy(&self, text: RStr<'_>) -> RString;
    fn total(&self, order: &Order) -> u64;
    fn order(&self) -> Order;
    #[sabi(last_prefix_field)]
    fn next_later(&self, n: u64) -> BorrowingFfiFuture<'_, u64>;
}

pub type BoxedShop = Shop_TO<'static, RBox<()>>;

#[derive(StableAbi)]
#[repr(C)]
#[sabi(kind(Prefix(prefix_ref = ModuleRef)))]
pub struct Module {
    #[sabi(last_prefix_field)]
    pub new_shop: extern "C" fn() -> BoxedShop,
}

impl RootModule for ModuleRef {
    declare_root_module_statics! { ModuleRef }
    const BASE_NAME: &'static str = "peers_plugin";
    const NAME: &'static str = "peers_plugin";
    const VERSION_STRINGS: VersionStrings = package_version_strings!();
}

impl From<&crate::Order> for Order {
    fn from(order: &crate::Order) -> Self {
        Self {
            customer: order.customer.as_str().into(),
            items: order.items.iter().map(|item| item.as_str().into()).collect(),
            prices: order.prices[..].into(),
        }
    }
}

impl From<Order> for crate::Order {
    fn from(order: Order) -> Self {
        Self {
            customer: order.customer.as_str().into(),
            items: order.items.iter().map(|item| item.as_str().into()).collect(),
            prices: order.prices[..].into(),
        }
    }
}
