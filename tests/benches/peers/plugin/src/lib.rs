//! One plugin file, which every library loads. So all run code from the same build.

mod for_abi_stable;
mod for_hot_lib_reloader;
mod for_stabby;

use peers_api::{BorrowedOrder, Order, Shop, order, total};

#[derive(Default)]
struct Grocer;

impl Shop for Grocer {
    fn next(&self, n: u64) -> u64 {
        n + 1
    }

    fn copy(&self, text: &str) -> String {
        text.into()
    }

    fn total(&self, order: &Order) -> u64 {
        total!(order)
    }

    fn total_borrowed(&self, order: BorrowedOrder<'_>) -> u64 {
        total!(order)
    }

    fn total_native(&self, order: &Order) -> u64 {
        total!(order)
    }

    fn order(&self) -> Order {
        order!(Order)
    }

    async fn next_later(&self, n: u64) -> u64 {
        n + 1
    }
}

objsys::export!(Grocer: Shop);
