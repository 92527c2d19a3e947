//! A function that makes a trait object.

use stabby::boxed::Box;
use stabby::future::DynFuture;
use stabby::str::Str;
use stabby::string::String;
use stabby::vec::Vec;

#[stabby::stabby]
pub struct Order {
    pub customer: String,
    pub items: Vec<String>,
    pub prices: Vec<u64>,
}

#[stabby::stabby]
pub trait Shop {
    extern "C" fn next(&self, n: u64) -> u64;
    extern "C" fn copy<'a>(&'a self, text: Str<'a>) -> String;
    extern "C" fn total<'a>(&'a self, order: &'a Order) -> u64;
    extern "C" fn order(&self) -> Order;
    extern "C" fn next_later<'a>(&'a self, n: u64) -> DynFuture<'a, u64>;
}

pub type BoxedShop = stabby::dynptr!(Box<dyn Shop + Send + Sync>);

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
