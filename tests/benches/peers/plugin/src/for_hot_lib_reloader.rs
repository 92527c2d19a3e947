//! Plain functions, with Rust's own ABI. The host's macro reads this file.

use peers_api::{Order, order, total};

#[unsafe(no_mangle)]
pub fn shop_next(n: u64) -> u64 {
    n + 1
}

#[unsafe(no_mangle)]
pub fn shop_copy(text: &str) -> String {
    text.into()
}

#[unsafe(no_mangle)]
pub fn shop_total(order: &Order) -> u64 {
    total!(order)
}

#[unsafe(no_mangle)]
pub fn shop_order() -> Order {
    order!(Order)
}
