//! Runs swaps. A swap is a future, so that thousands of them can wait on a few threads.
//!
//! A swap waits by polling counters that callers change, with a short sleep, or *nap*, between
//! polls. A nap ends at its set time, or earlier if the swap's waker is woken. Both executors,
//! [`block_on`] and the [`Pool`], poll the swap again when its nap ends.

mod pool;
mod timer;

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

pub use pool::Pool;
pub use timer::{Alarm, Timer};

use crate::host::wait::{Backoff, YIELDING, lock};

/// The longest nap while callers are waiting for the swap, and the longest while none is.
const LONGEST_URGENT_NAP: Duration = Duration::from_micros(500);
const LONGEST_NAP: Duration = Duration::from_millis(5);

#[derive(Clone, Copy)]
struct Nap {
    until: Instant,
    /// Whether callers are waiting. If so, a busy pool must not make the nap longer.
    urgent: bool,
}

thread_local! {
    /// The nap that a swap wants. The swap sets it just before it returns `Pending`, for the
    /// executor on this thread to read.
    static NAP: Cell<Option<Nap>> = const { Cell::new(None) };
}

/// The waker of the swap that awaits this.
pub async fn waker() -> Waker {
    poll_fn(|context| Poll::Ready(context.waker().clone())).await
}

/// Sleeps until the swap's waker is woken, or `until` at the latest.
pub async fn nap(until: Instant) {
    take(Nap { until, urgent: false }).await;
}

async fn take(nap: Nap) {
    let mut nap = Some(nap);
    poll_fn(|_| {
        NAP.set(nap);
        if nap.take().is_some() { Poll::Pending } else { Poll::Ready(()) }
    })
    .await;
}

/// Chooses the pauses between the polls of one wait. They get longer as the wait goes on.
pub struct Pacer {
    began: Instant,
    looked: Instant,
    /// When callers began to wait, if they are waiting now.
    urgent: Option<(Instant, Backoff)>,
}

impl Pacer {
    pub fn new() -> Self {
        let now = Instant::now();
        Self { began: now, looked: now, urgent: None }
    }

    pub async fn pause(&mut self, urgent: bool, limit: Instant) {
        let now = Instant::now();
        self.urgent.take_if(|_| !urgent);
        let length = if urgent {
            let (since, backoff) = self.urgent.get_or_insert_with(|| (now, Backoff::new()));
            if now - *since < YIELDING {
                return backoff.pause();
            }
            LONGEST_URGENT_NAP.min((now - *since) / 8)
        } else {
            // Polling a large class is costly, and must not take a CPU from the callers. So the nap
            // is also several times as long as the last poll took.
            LONGEST_NAP.min((now - self.began) / 8).max(8 * LONGEST_NAP.min(now - self.looked))
        };
        take(Nap { until: limit.min(now + length), urgent }).await;
        self.looked = Instant::now();
    }
}

/// Runs a swap on this thread.
pub fn block_on<T>(swap: impl Future<Output = T>) -> T {
    #[derive(Default)]
    struct Signal(Mutex<bool>, Condvar);

    impl Wake for Signal {
        fn wake(self: Arc<Self>) {
            *lock(&self.0) = true;
            self.1.notify_one();
        }
    }

    let signal = Arc::new(Signal::default());
    let (waker, mut swap) = (Waker::from(signal.clone()), pin!(swap));
    loop {
        if let Poll::Ready(result) = swap.as_mut().poll(&mut Context::from_waker(&waker)) {
            return result;
        }
        let length = NAP.take().map_or(LONGEST_NAP, |nap| nap.until - Instant::now());
        let woken = signal.1.wait_timeout_while(lock(&signal.0), length, |woken| !*woken);
        *woken.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}
