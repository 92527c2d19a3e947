//! Methods as a Rust programmer would first write them, through a real plugin.

#[path = "../../../fixtures/methods/src/classes.rs"]
#[allow(dead_code, reason = "only the plugin has a `Shop`")]
mod classes;
mod defaults;
mod exclusion;
#[path = "../../../fixtures/methods/src/interface.rs"]
mod interface;
mod linked;
mod objects;
mod supertraits;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use interface::Latch;
use objsys::{Handle, Interface, Registry};
use objsys_tests::plugin;

/// An object named `it`, of a new copy of the plugin.
fn load<I: Interface + ?Sized>() -> (Registry, Handle<I>) {
    let registry = Registry::new();
    let handle = registry.load("it", plugin("methods")).unwrap();
    (registry, handle)
}

/// A latch that is closed until the test opens it.
#[derive(Clone, Default)]
struct Door(Arc<Mutex<(bool, Vec<Waker>)>>);

impl Door {
    fn handle(&self) -> Handle<dyn Latch> {
        Handle::new(self.clone())
    }

    fn open(&self) {
        let (_, wakers) = std::mem::replace(&mut *self.0.lock().unwrap(), (true, Vec::new()));
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl Latch for Door {
    async fn pass(&self) {
        poll_fn(|context| match &mut *self.0.lock().unwrap() {
            (true, _) => Poll::Ready(()),
            (false, wakers) => {
                wakers.push(context.waker().clone());
                Poll::Pending
            }
        })
        .await;
    }
}

/// A future that the test polls by hand, and that counts how often it is woken.
struct Task<'a, T>(Pin<Box<dyn Future<Output = T> + Send + 'a>>, Arc<Wakes>);

#[derive(Default)]
struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl<'a, T> Task<'a, T> {
    /// Polls `future` once, and checks that it has to wait.
    #[track_caller]
    fn pending(future: impl Future<Output = T> + Send + 'a) -> Self {
        let mut task = Self(Box::pin(future), Arc::default());
        assert!(task.poll().is_pending());
        task
    }

    fn poll(&mut self) -> Poll<T> {
        self.0.as_mut().poll(&mut Context::from_waker(&self.1.clone().into()))
    }

    fn is_woken(&self) -> bool {
        self.1.0.load(SeqCst) > 0
    }
}
