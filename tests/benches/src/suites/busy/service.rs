//! An object whose calls take time, and callers that time them with their own clocks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use objsys::{Handle, HostClass, Source, Transfer, TransferError};
use tokio::runtime::Runtime;

#[objsys::interface]
pub trait Service {
    async fn work(&self, time: Duration);
    #[blocking]
    fn block(&self, time: Duration);
    fn touch(&self);
}

struct Sleeper {
    save_time: Duration,
}

impl Service for Sleeper {
    async fn work(&self, time: Duration) {
        tokio::time::sleep(time).await;
    }

    fn block(&self, time: Duration) {
        thread::sleep(time);
    }

    fn touch(&self) {}
}

impl Transfer for Sleeper {
    type State = ();

    fn save(&self) {
        thread::sleep(self.save_time);
    }

    fn restore(&mut self, (): ()) -> Result<(), TransferError> {
        Ok(())
    }
}

/// A class whose state takes `save_time` to save.
pub fn class(save_time: Duration) -> Source {
    HostClass::new::<dyn Service>(move || Sleeper { save_time }).with_transfer().into()
}

pub fn runtime() -> Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_time().build().unwrap()
}

/// What a set of callers has seen.
#[derive(Default)]
pub struct Callers {
    calls: AtomicU64,
    longest_wait: AtomicU64,
    stopped: AtomicBool,
}

/// What they saw during a swap.
pub struct Seen {
    pub took: Duration,
    pub calls_per_second: f64,
    /// By how much a call took longer than it was meant to, at most.
    pub longest_wait: Duration,
}

impl Callers {
    pub fn goes_on(&self) -> bool {
        !self.stopped.load(Relaxed)
    }

    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// Counts a call that was meant to take `length`.
    pub fn count(&self, began: Instant, length: Duration) {
        self.calls.fetch_add(1, Relaxed);
        self.longest_wait
            .fetch_max(began.elapsed().saturating_sub(length).as_nanos() as u64, Relaxed);
    }

    pub async fn work(&self, service: &Handle<dyn Service>, length: Duration) {
        let began = Instant::now();
        service.work(length).await.unwrap();
        self.count(began, length);
    }

    /// Starts 64 async clients with calls of 5 ms, dealt over `services`.
    pub fn start_clients(self: &Arc<Self>, runtime: &Runtime, services: &[Handle<dyn Service>]) {
        for service in services.iter().cycle().take(64) {
            let (callers, service) = (self.clone(), service.clone());
            runtime.spawn(async move {
                while callers.goes_on() {
                    callers.work(&service, Duration::from_millis(5)).await;
                }
            });
        }
    }

    /// Watches them during `work`, and for `tail` more, in which the delayed calls end.
    pub fn during<T>(&self, tail: Duration, work: impl FnOnce() -> T) -> (T, Seen) {
        self.longest_wait.store(0, Relaxed);
        let (before, began) = (self.calls.load(Relaxed), Instant::now());
        let result = work();
        let (calls, took) = (self.calls.load(Relaxed) - before, began.elapsed());
        thread::sleep(tail);
        let longest_wait = Duration::from_nanos(self.longest_wait.load(Relaxed));
        (result, Seen { took, calls_per_second: calls as f64 / took.as_secs_f64(), longest_wait })
    }
}
