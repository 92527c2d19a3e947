//! Futures that have begun a call, and are not polled until another call to the object ends.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use objsys::{Error, Handle, HostClass, Registry, Source, Transfer, TransferError};
use objsys_tests::eventually;
use tokio::time::sleep;

use crate::support::*;

#[objsys::interface]
trait Service {
    async fn work(&self, millis: u64);
    async fn other_work(&self);
    #[blocking]
    fn record(&self);
    fn total(&self) -> u64;
}

#[derive(Default)]
struct Counting(AtomicU64);

impl Service for Counting {
    async fn work(&self, millis: u64) {
        sleep(Duration::from_millis(millis)).await;
        self.record();
    }

    async fn other_work(&self) {
        self.work(1).await;
    }

    fn record(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    fn total(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Transfer for Counting {
    type State = u64;

    fn save(&self) -> u64 {
        self.total()
    }

    fn restore(&mut self, total: u64) -> Result<(), TransferError> {
        self.0.store(total, Relaxed);
        Ok(())
    }
}

fn class() -> Source {
    HostClass::new::<dyn Service>(Counting::default).with_transfer().into()
}

/// A caller that counts its calls.
#[derive(Clone)]
struct Client {
    service: Handle<dyn Service>,
    made: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
}

impl Client {
    async fn work(&self, millis: u64) {
        self.service.work(millis).await.unwrap();
        self.made.fetch_add(1, Relaxed);
    }

    fn goes_on(&self) -> bool {
        !self.stop.load(Relaxed)
    }

    fn endless_work(&self) -> impl stream::Stream<Item = impl Future<Output = ()>> {
        stream::iter(std::iter::from_fn(|| self.goes_on().then(|| self.work(4))))
    }
}

/// Swaps a few times beside `consumer` and some plain clients, and checks that no call is lost.
fn swap_beside(consumer: impl AsyncFn(&Client) + Sync) {
    let registry = Registry::new();
    let service = registry.load::<dyn Service>("service", class()).unwrap();
    let client = Client { service, made: Arc::default(), stop: Arc::default() };
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_time()
        .build()
        .unwrap();
    let others = [false, true].repeat(4).into_iter().map(|same_method| {
        let client = client.clone();
        runtime.spawn(async move {
            while client.goes_on() {
                if same_method {
                    client.work(1).await;
                } else {
                    client.service.other_work().await.unwrap();
                    client.made.fetch_add(1, Relaxed);
                }
            }
        })
    });
    let others = Vec::from_iter(others);
    let swapped = std::thread::scope(|scope| {
        scope.spawn(|| runtime.block_on(consumer(&client)));
        let swapped = (1..=3).try_for_each(|round| {
            eventually("calls are being made", || client.made.load(Relaxed) > 100 * round);
            registry.swap_with("service", class(), &patient()).map(drop)
        });
        client.stop.store(true, Relaxed);
        swapped
    });
    others.into_iter().for_each(|it| runtime.block_on(it).unwrap());
    swapped.unwrap();
    assert_eq!(client.service.total(), Ok(client.made.load(Relaxed)));
}

#[test]
fn a_buffer_whose_consumer_calls_the_object() {
    swap_beside(async |client| {
        client.endless_work().buffer_unordered(16).for_each(|()| client.work(1)).await;
    });
}

#[test]
fn an_ordered_buffer_whose_consumer_makes_a_blocking_call() {
    swap_beside(async |client| {
        let record = async |()| {
            client.service.record().unwrap();
            client.made.fetch_add(1, Relaxed);
        };
        client.endless_work().buffered(16).for_each(record).await;
    });
}

#[test]
fn a_buffer_with_a_slow_consumer() {
    swap_beside(async |client| {
        let dawdle = |()| sleep(Duration::from_millis(30));
        client.endless_work().buffer_unordered(4).for_each(dawdle).await;
    });
}

#[test]
fn a_future_that_lost_a_race_and_waits_for_the_winners_call() {
    swap_beside(async |client| {
        while client.goes_on() {
            let mut loser = pin!(client.work(4));
            let finished = tokio::time::timeout(Duration::from_millis(1), &mut loser).await.is_ok();
            client.work(1).await;
            if !finished {
                loser.await;
            }
        }
    });
}

#[test]
fn a_future_that_is_never_polled_again_fails_the_swap_and_delays_nobody() {
    let registry = Registry::new();
    let service = registry.load::<dyn Service>("service", class()).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let _entered = runtime.enter();
    let mut abandoned = Box::pin(service.work(1000));
    assert!(poll_once(abandoned.as_mut()).is_pending());
    under_load(
        2,
        |_| service.record().unwrap(),
        || {
            let error = registry.swap_with("service", class(), &hasty()).unwrap_err();
            assert!(matches!(error, Error::TimedOut { .. }), "{error}");
            assert_eq!(error.delays().unwrap().calls, 0);
        },
    );
    drop(abandoned);
    registry.swap("service", class()).unwrap();
}
