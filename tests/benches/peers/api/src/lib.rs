//! One interface, as each library has it written.

pub mod for_abi_stable;
pub mod for_stabby;

/// What objsys and hot-lib-reloader pass. The other two have the same struct of their own types.
#[derive(objsys::Value)]
pub struct Order {
    pub customer: String,
    pub items: Vec<String>,
    pub prices: Vec<u64>,
}

/// The same, as an argument for objsys that needs no copies of its strings.
#[derive(objsys::Value)]
pub struct BorrowedOrder<'a> {
    pub customer: &'a str,
    pub items: &'a [&'a str],
    pub prices: &'a [u64],
}

pub const CUSTOMER: &str = "a customer, whose name is long";
pub const ITEMS: [&str; 8] =
    ["apples", "bread", "cheddar cheese", "dates", "eggs", "flour", "green tea", "honey"];
pub const PRICES: [u64; 8] = [1, 2, 3, 4, 5, 6, 7, 8];

/// Makes the order that is always passed, in any library's types.
#[macro_export]
macro_rules! order {
    ($order:ident) => {
        $order {
            customer: $crate::CUSTOMER.into(),
            items: $crate::ITEMS.iter().map(|&item| item.into()).collect(),
            prices: $crate::PRICES[..].into(),
        }
    };
}

/// Reads each part of an order, in any library's types.
#[macro_export]
macro_rules! total {
    ($order:expr) => {{
        let order = $order;
        let letters = order.items.iter().map(|item| item.len()).sum::<usize>();
        (order.customer.len() + letters) as u64 + order.prices.iter().sum::<u64>()
    }};
}

#[objsys::interface]
pub trait Shop {
    fn next(&self, n: u64) -> u64;
    fn copy(&self, text: &str) -> String;
    fn total(&self, order: &Order) -> u64;
    fn total_borrowed(&self, order: BorrowedOrder<'_>) -> u64;
    fn total_native(&self, #[objsys(unsafe(native, unload))] order: &Order) -> u64;
    fn order(&self) -> Order;
    async fn next_later(&self, n: u64) -> u64;
}
