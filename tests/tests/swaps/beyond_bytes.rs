//! What a swap does about an object's worker, the objects that it has returned, and its
//! configuration.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;

use objsys::{Construct, Context, Error, Handle, HostClass, Lifecycle, Notice, Phase};
use objsys::{Registry, Source, Transfer, TransferError};

use crate::support::*;

#[objsys::interface]
trait Shop {
    /// Has the worker add the price to the takings.
    fn order(&self);
    fn open_till(&self) -> Handle<dyn Till>;
    fn takings(&self) -> u64;
}

#[objsys::interface]
trait Till {
    fn take(&self, amount: u64);
    fn open_another(&self) -> Handle<dyn Till>;
}

struct Takings(Arc<AtomicU64>);

impl Till for Takings {
    fn take(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    fn open_another(&self) -> Handle<dyn Till> {
        Handle::new(Self(self.0.clone()))
    }
}

type Work = Box<dyn FnOnce() + Send>;

/// Its worker does nothing until it is asked to finish, so a swap that does not ask loses it all.
struct Kitchen {
    price: u64,
    takings: Arc<AtomicU64>,
    orders: mpsc::Sender<Work>,
    finish: mpsc::Sender<mpsc::Sender<()>>,
}

impl Construct for Kitchen {
    type Config = u64;

    fn construct(price: u64, _: Context) -> Result<Self, Box<dyn std::error::Error>> {
        if price == 0 {
            return Err("nothing is free".into());
        }
        let (orders, inbox) = mpsc::channel::<Work>();
        let (finish, requests) = mpsc::channel::<mpsc::Sender<()>>();
        thread::spawn(move || {
            for done in requests {
                inbox.try_iter().for_each(|work| work());
                done.send(()).unwrap();
            }
        });
        Ok(Self { price, takings: Arc::default(), orders, finish })
    }
}

impl Shop for Kitchen {
    fn order(&self) {
        let (till, price) = (Takings(self.takings.clone()), self.price);
        self.orders.send(Box::new(move || till.take(price))).unwrap();
    }

    fn open_till(&self) -> Handle<dyn Till> {
        Handle::new(Takings(self.takings.clone()))
    }

    fn takings(&self) -> u64 {
        self.takings.load(Relaxed)
    }
}

impl Lifecycle for Kitchen {
    fn notify(&self, _: Notice) {}

    fn before_save(&self) {
        assert_ne!(self.price, 13, "the worker is stuck");
        let (done, wait) = mpsc::channel();
        self.finish.send(done).unwrap();
        wait.recv().unwrap();
    }
}

impl Transfer for Kitchen {
    type State = u64;

    fn save(&self) -> u64 {
        self.takings()
    }

    fn restore(&mut self, takings: u64) -> Result<(), TransferError> {
        self.takings.store(takings, Relaxed);
        Ok(())
    }
}

fn kitchen() -> Source {
    HostClass::<Kitchen>::constructed::<dyn Shop>().with_transfer().with_lifecycle().into()
}

fn shop(price: u64) -> (Registry, Handle<dyn Shop>) {
    let registry = Registry::new();
    let shop = registry.load_with("shop", kitchen(), &price).unwrap();
    (registry, shop)
}

#[test]
fn a_worker_finishes_after_the_last_call_and_before_the_save() {
    let (registry, shop) = shop(1);
    let swap = || _ = registry.swap_with("shop", kitchen(), &patient()).unwrap();
    let made = under_load(2, |_| shop.order().unwrap(), || (0..5).for_each(|_| swap()));
    swap();
    assert_eq!(shop.takings(), Ok(made));
}

#[test]
fn a_panic_before_the_save_fails_the_swap() {
    let (registry, shop) = shop(13);
    assert_error!(registry.swap("shop", kitchen()), Error::Save { .. }, "the worker is stuck");
    assert_eq!(shop.order(), Ok(()));
}

#[test]
fn a_new_configuration_lasts_only_if_its_swap_succeeds() {
    let (registry, shop) = shop(1);
    let swap = |options| {
        shop.order().unwrap();
        registry.swap_with("shop", kitchen(), &options).map(|_| shop.takings().unwrap())
    };
    assert_error!(swap(patient().config(&0)), Error::Construct { .. }, "nothing is free");
    assert_error!(swap(patient().config("ten")), Error::Construct { .. }, "configuration");
    assert_eq!(swap(patient()).unwrap(), 3);
    assert_eq!(swap(patient().config(&10)).unwrap(), 4);
    assert_eq!(swap(patient()).unwrap(), 14);
    assert_eq!(swap(patient()).unwrap(), 24);
}

#[test]
fn the_report_counts_the_live_objects_of_that_version_alone() {
    let (registry, shop) = shop(1);
    let other = registry.load_with::<dyn Shop>("other", kitchen(), &1).unwrap();
    let made_by_a_till = shop.open_till().unwrap().open_another();
    let _tills = [shop.open_till(), made_by_a_till, other.open_till()];
    drop(shop.open_till());
    assert_eq!(registry.swap("shop", kitchen()).unwrap().live_objects, 2);
    assert_eq!(registry.swap("shop", kitchen()).unwrap().live_objects, 0);
}

#[test]
fn a_swap_can_wait_for_returned_objects_and_then_keeps_their_writes() {
    let (registry, shop) = shop(1);
    let till = shop.open_till().unwrap();
    let refused = registry.swap_with("shop", kitchen(), &hasty().wait_for_objects(true));
    assert_error!(refused, Error::TimedOut { phase: Phase::Objects, .. }, "has not been dropped");
    let afresh = hasty().wait_for_objects(true).discard_state(true);
    let refused_again = registry.swap_with("shop", kitchen(), &afresh);
    assert_error!(refused_again, Error::TimedOut { phase: Phase::Objects, .. });

    let options = patient().wait_for_objects(true);
    let swap = registry.start_swap("shop", kitchen(), &options);
    wait_for_phase(&registry, Phase::Objects);
    till.take(5).unwrap();
    drop(till);
    assert_eq!(swap.wait().unwrap().live_objects, 0);
    assert_eq!(shop.takings(), Ok(5));

    let visit = |_| {
        let till = shop.open_till().unwrap();
        thread::yield_now();
        till.take(1).unwrap();
    };
    let made = under_load(4, visit, || {
        (0..5).for_each(|_| _ = registry.swap_with("shop", kitchen(), &options).unwrap());
    });
    assert_eq!(shop.takings(), Ok(5 + made));
}
