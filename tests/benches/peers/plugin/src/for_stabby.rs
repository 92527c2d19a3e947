//! The plugin as stabby loads it.

use peers_api::for_stabby::{BoxedShop, Order, Shop};
use peers_api::{order, total};
use stabby::boxed::Box;
use stabby::future::DynFuture;
use stabby::str::Str;
use stabby::string::String;

struct Grocer;

impl Shop for Grocer {
    extern "C" fn next(&self, n: u64) -> u64 {
        n + 1
    }

    extern "C" fn copy<'a>(&'a self, text: Str<'a>) -> String {
        text.into()
    }

    extern "C" fn total<'a>(&'a self, order: &'a Order) -> u64 {
        total!(order)
    }

    extern "C" fn order(&self) -> Order {
        order!(Order)
    }

    extern "C" fn next_later<'a>(&'a self, n: u64) -> DynFuture<'a, u64> {
        Box::new(async move { n + 1 }).into()
    }
}

#[stabby::export]
pub extern "C" fn new_stabby_shop() -> BoxedShop {
    Box::new(Grocer).into()
}
