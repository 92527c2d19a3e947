//! Loads the plugin with each library, and makes a loop for each of its calls.

use std::error::Error;
use std::hint::black_box;
use std::path::Path;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use peers_api::{BorrowedOrder, CUSTOMER, ITEMS, Order, PRICES, order, total};

pub type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// One kind of call through one library.
pub struct Contender {
    pub library: &'static str,
    pub call: &'static str,
    /// Makes this many calls, and checks their results.
    pub run: Box<dyn Fn(u64)>,
}

pub fn load_all(plugin: &Path) -> Result<Vec<Contender>> {
    let all = [objsys(plugin)?, abi_stable(plugin)?, stabby(plugin)?, hot_lib_reloader()];
    Ok(all.into_iter().flatten().collect())
}

/// Each expression makes one call, and says whether its result was right.
macro_rules! contenders {
    ($library:literal, $($call:literal => |$n:pat_param| $is_right:expr,)*) => {
        vec![$(Contender {
            library: $library,
            call: $call,
            run: Box::new(move |calls| (0..calls).for_each(|$n| assert!($is_right))),
        }),*]
    };
}

/// Reads a whole order, which the compiler therefore has to make.
macro_rules! total_of {
    ($order:expr) => {{
        let order = $order;
        total!(black_box(&order))
    }};
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// The order in `std`'s types, and its total.
fn plain_order() -> (&'static Order, u64) {
    let order = leak(order!(Order));
    (order, total!(order))
}

/// Its argument is a reference, so that no result is moved only to be looked at.
fn is_copy(text: &str) -> bool {
    black_box(text).len() == CUSTOMER.len()
}

fn at_once<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("the method waits for nothing"),
    }
}

fn objsys(plugin: &Path) -> Result<Vec<Contender>> {
    // SAFETY: it is this workspace's own plugin.
    let plugin = unsafe { objsys::Plugin::open(plugin)? };
    let registry = leak(objsys::Registry::new());
    let shop = leak(registry.load::<dyn peers_api::Shop>("shop", plugin)?);
    let (order, total) = plain_order();
    Ok(contenders! {
        "objsys",
        "trivial" => |n| shop.next(n).unwrap() == n + 1,
        "text" => |_| is_copy(&shop.copy(CUSTOMER).unwrap()),
        "struct-in" => |_| shop.total(order).unwrap() == total,
        "struct-in-borrowed" => |_| {
            let order = BorrowedOrder { customer: CUSTOMER, items: &ITEMS, prices: &PRICES };
            shop.total_borrowed(black_box(order)).unwrap() == total
        },
        "struct-in-native" => |_| shop.total_native(order).unwrap() == total,
        "struct-out" => |_| total_of!(shop.order().unwrap()) == total,
        "async" => |n| at_once(shop.next_later(n)).unwrap() == n + 1,
    })
}

/// The calls of a library that has types of its own. Those that end in `-std` convert from or to
/// `std`'s types, as a host must if the rest of it uses those.
macro_rules! with_own_types {
    ($library:literal, $shop:ident, $own:ident) => {{
        let ((order, total), own) = (plain_order(), leak(order!($own)));
        contenders! {
            $library,
            "trivial" => |n| $shop.next(n) == n + 1,
            "text" => |_| is_copy(&$shop.copy(CUSTOMER.into())),
            "struct-in" => |_| $shop.total(own) == total,
            "struct-out" => |_| total_of!($shop.order()) == total,
            "async" => |n| at_once($shop.next_later(n)) == n + 1,
            "text-std" => |_| is_copy(&String::from($shop.copy(CUSTOMER.into()).as_str())),
            "struct-in-std" => |_| $shop.total(&order.into()) == total,
            "struct-out-std" => |_| total_of!(Order::from($shop.order())) == total,
        }
    }};
}

fn abi_stable(plugin: &Path) -> Result<Vec<Contender>> {
    use abi_stable::library::RootModule;
    use peers_api::for_abi_stable::{ModuleRef, Order as OwnOrder};

    let shop = leak(ModuleRef::load_from_file(plugin)?.new_shop()());
    Ok(with_own_types!("abi_stable", shop, OwnOrder))
}

fn stabby(plugin: &Path) -> Result<Vec<Contender>> {
    use peers_api::for_stabby::{BoxedShop, Order as OwnOrder, ShopDyn};
    use stabby::libloading::StabbyLibrary;

    // SAFETY: it is this workspace's own plugin, and is never closed. stabby checks the signature.
    let shop = unsafe {
        let library = leak(libloading::Library::new(plugin)?);
        leak(library.get_stabbied::<extern "C" fn() -> BoxedShop>(b"new_stabby_shop")?())
    };
    Ok(with_own_types!("stabby", shop, OwnOrder))
}

/// The folder that has this program, and the plugin beside it.
pub fn folder() -> std::path::PathBuf {
    let program = std::env::current_exe().expect("this program has a path");
    program.parent().expect("it is in a folder").to_owned()
}

#[hot_lib_reloader::hot_module(dylib = "peers_plugin", lib_dir = super::folder())]
mod hot {
    use peers_api::Order;

    hot_functions_from_file!("plugin/src/for_hot_lib_reloader.rs");
}

fn hot_lib_reloader() -> Vec<Contender> {
    let (order, total) = plain_order();
    contenders! {
        "hot-lib-reloader",
        "trivial" => |n| hot::shop_next(n) == n + 1,
        "text" => |_| is_copy(&hot::shop_copy(CUSTOMER)),
        "struct-in" => |_| hot::shop_total(order) == total,
        "struct-out" => |_| total_of!(hot::shop_order()) == total,
    }
}
