//! Async methods across swaps and unloads, and wakers that outlive their calls.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Barrier, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use objsys::{CallError, Handle, Holder, Registry, SwapOptions};
use objsys_tests::{PATIENCE, eventually, is_mapped, looks_retired};
use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinHandle, spawn, yield_now};
use values_api::{Account, Timer, Worker};

use crate::support::{alone, class, fresh, held_only_by, image_of, load, poll_once};

struct TokioTimer;

impl Timer for TokioTimer {
    async fn sleep(&self, time: Duration) {
        tokio::time::sleep(time).await;
    }
}

/// Runs `test` with the host's timer and a worker. A lost wake-up makes it fail.
#[track_caller]
fn on(runtime: fn() -> Builder, test: impl AsyncFnOnce(&Registry, Handle<dyn Worker>)) {
    alone(|| {
        let runtime: Runtime = runtime().worker_threads(3).enable_time().build().unwrap();
        let registry = Registry::new();
        registry.register::<dyn Timer>("timer", TokioTimer).unwrap();
        runtime.block_on(async {
            let began = std::time::Instant::now();
            let test = test(&registry, load(&registry));
            tokio::time::timeout(PATIENCE, test).await.unwrap();
            // The timeout polls the test once more, which would hide a lost wake-up.
            assert!(began.elapsed() < PATIENCE);
        });
    });
}

/// Begins a call, which has to be pending, and leaves it to a task of its own.
async fn start<T: Send + 'static>(call: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    let mut call = Box::pin(call);
    assert!(poll_once(call.as_mut()).is_pending());
    let task = spawn(call);
    // Lets the task take over from the first waker.
    yield_now().await;
    task
}

async fn park(worker: &Handle<dyn Worker>, restart: bool) -> JoinHandle<Result<usize, CallError>> {
    let worker = worker.clone();
    start(async move { worker.park(restart).await }).await
}

#[test]
fn a_swap_waits_for_a_call_that_sleeps_on_the_hosts_timer() {
    on(Builder::new_current_thread, async |registry, worker| {
        let (old, next) = (worker.nap(Duration::ZERO).await.unwrap(), fresh());
        let (new, sleeper) = (image_of(&next), worker.clone());
        let nap = start(async move { sleeper.nap(Duration::from_millis(200)).await }).await;
        let options = SwapOptions::new().deadline(PATIENCE);
        registry.start_swap("it", next, &options).await.unwrap();
        assert_eq!(nap.await.unwrap(), Ok(old));
        assert_eq!(worker.nap(Duration::ZERO).await, Ok(new));
        assert_eq!(worker.counts(), Ok((3, 0)));
    });
}

#[test]
fn a_pending_future_holds_its_version_and_dropping_it_cancels_the_call() {
    on(Builder::new_current_thread, async |registry, worker| {
        let cancelled = park(&worker, false).await;
        cancelled.abort();
        assert!(cancelled.await.unwrap_err().is_cancelled());
        assert_eq!(worker.counts(), Ok((0, 1)));

        let (old, parked) = (worker.nap(Duration::ZERO).await, park(&worker, false).await);
        let afresh = SwapOptions::new().discard_state(true);
        registry.swap_with("it", fresh(), &afresh).unwrap();
        let retirement = registry.unload("it").unwrap();
        held_only_by(&retirement, &Holder::BlockingCalls(1));
        assert!(is_mapped(old.clone().unwrap()));
        parked.abort();
        assert!(parked.await.unwrap_err().is_cancelled());
        retirement.wait(PATIENCE).unwrap();
        assert!(looks_retired(old.unwrap()));
    });
}

#[test]
fn a_future_that_is_pending_at_an_unload_finishes() {
    on(Builder::new_current_thread, async |registry, worker| {
        let (unpolled, sleeper) = (worker.nap(Duration::ZERO), worker.clone());
        let nap = start(async move { sleeper.nap(Duration::from_millis(200)).await }).await;
        let retirement = registry.unload("it").unwrap();
        assert!(matches!(unpolled.await, Err(CallError::Unloaded { .. })));
        let image = nap.await.unwrap().unwrap();
        retirement.wait(PATIENCE).unwrap();
        assert!(looks_retired(image));
    });
}

#[test]
fn a_future_that_restarts_moves_to_the_new_version_or_learns_of_the_unload() {
    on(Builder::new_current_thread, async |registry, worker| {
        let (parked, next) = (park(&worker, true).await, fresh());
        let (new, options) = (image_of(&next), SwapOptions::new().deadline(PATIENCE));
        registry.start_swap("it", next, &options).await.unwrap();
        worker.release().unwrap();
        assert_eq!(parked.await.unwrap(), Ok(new));

        registry.swap("it", fresh()).unwrap();
        let parked = park(&worker, true).await;
        let retirement = registry.unload("it").unwrap();
        assert!(matches!(parked.await.unwrap(), Err(CallError::Unloaded { .. })));
        retirement.wait(PATIENCE).unwrap();
    });
}

#[test]
fn a_future_that_a_swap_holds_back_does_not_block_its_executor() {
    on(Builder::new_current_thread, async |registry, worker| {
        // The swap stays in its check, with all calls held back, between two meetings.
        let meeting = Arc::new(Barrier::new(2));
        let options = SwapOptions::new().deadline(PATIENCE).max_pause(PATIENCE);
        let options = options.check::<dyn Worker>({
            let meeting = meeting.clone();
            move |_| {
                meeting.wait();
                meeting.wait();
                Ok(())
            }
        });
        let next = fresh();
        let (new, swap) = (image_of(&next), registry.start_swap("it", next, &options));
        meeting.wait();
        let held_back = start(async move { worker.leave_waker().await }).await;
        assert_eq!(spawn(async { 1 }).await.unwrap(), 1);
        assert!(!held_back.is_finished());
        meeting.wait();
        assert_eq!(held_back.await.unwrap(), Ok(new));
        swap.await.unwrap();
    });
}

#[test]
fn no_call_is_lost_while_many_tasks_meet_many_swaps() {
    on(Builder::new_multi_thread, async |registry, worker| {
        let swaps = Arc::new(AtomicUsize::new(0));
        let tasks: Vec<_> = (0..16)
            .map(|seed| {
                let (worker, swaps) = (worker.clone(), swaps.clone());
                spawn(async move {
                    let (mut rng, mut calls) = (fastrand::Rng::with_seed(seed), 0);
                    while swaps.load(Relaxed) < 20 {
                        let time = Duration::from_micros(rng.u64(..2000));
                        worker.nap(time).await.unwrap();
                        calls += 1;
                    }
                    calls
                })
            })
            .collect();
        let options = SwapOptions::new().deadline(PATIENCE);
        while swaps.fetch_add(1, Relaxed) < 20 {
            registry.start_swap("it", fresh(), &options).await.unwrap();
        }
        let mut calls = 0;
        for task in tasks {
            calls += task.await.unwrap();
        }
        assert!(calls > 0);
        assert_eq!(worker.counts(), Ok((calls, 0)));
        registry.unload("it").unwrap().wait(PATIENCE).unwrap();
    });
}

#[test]
fn a_panic_in_a_future_is_an_error() {
    on(Builder::new_current_thread, async |registry, worker| {
        let error = worker.explode().await.unwrap_err().to_string();
        assert_eq!(error, "`explode` of object `it` panicked: broke after a pause");
        assert!(worker.nap(Duration::ZERO).await.is_ok());
        registry.unload("it").unwrap().wait(PATIENCE).unwrap();
    });
}

#[derive(Default)]
struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Relaxed);
    }
}

#[test]
fn a_plugin_may_keep_the_hosts_waker_past_its_call_and_its_object() {
    on(Builder::new_current_thread, async |registry, worker| {
        let wakes = Arc::new(Wakes::default());
        let ready =
            pin!(worker.leave_waker()).poll(&mut Context::from_waker(&wakes.clone().into()));
        assert!(ready.is_ready());
        assert_eq!((wakes.0.load(Relaxed), Arc::strong_count(&wakes)), (0, 2));
        registry.unload("it").unwrap().wait(PATIENCE).unwrap();
        assert_eq!((wakes.0.load(Relaxed), Arc::strong_count(&wakes)), (1, 1));
    });
}

#[test]
fn a_plugins_waker_that_the_host_keeps_holds_the_plugin_but_lets_it_stop() {
    static KEPT: Mutex<Option<Waker>> = Mutex::new(None);
    struct Keeper;
    impl Timer for Keeper {
        async fn sleep(&self, _: Duration) {
            poll_fn(|context| {
                *KEPT.lock().unwrap() = Some(context.waker().clone());
                Poll::Pending
            })
            .await
        }
    }
    alone(|| {
        let (registry, plugin) = (Registry::new(), fresh());
        let image = image_of(&plugin);
        registry.register::<dyn Timer>("timer", Keeper).unwrap();
        let woken = registry.load::<dyn Account>("woken", class("Narrow")).unwrap();
        let worker = registry.load::<dyn Worker>("it", plugin).unwrap();
        worker.lend_waker(woken.clone()).unwrap();
        let stops = Arc::new(Wakes::default());
        let left = pin!(worker.leave_waker()).poll(&mut Context::from_waker(&stops.clone().into()));
        assert!(left.is_ready());

        let retirement = registry.unload("it").unwrap();
        // The waker may be that of a thread which sleeps until `on_stop`.
        eventually("it is told to stop", || stops.0.load(Relaxed) == 1);
        held_only_by(&retirement, &Holder::Objects(1));
        KEPT.lock().unwrap().take().unwrap().wake();
        assert_eq!(woken.add(0), Ok(1));
        retirement.wait(PATIENCE).unwrap();
        assert!(looks_retired(image));
    });
}

#[test]
#[ignore = "needs git's history"]
fn the_released_plugin_passes_these_tests() {
    let mut tests = plugin_builder::command(std::env::current_exe().unwrap());
    let output = tests.arg("futures::").env("VALUES_PLUGIN", plugin_builder::released("values"));
    let output = output.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}
