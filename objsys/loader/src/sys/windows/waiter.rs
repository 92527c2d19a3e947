//! Wakes a retired library when a thread that it is [waiting for](super::blocks) has ended.
//!
//! A C++ library may construct its thread-locals in every thread that starts after it is loaded. If
//! such a thread did the waiting, the library would have to wait for that thread in turn. So one
//! thread does all the waiting. It starts before the first library that may need it is loaded, and
//! it never ends.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use super::blocks::Thread;
use crate::image::Image;

/// How often the awaited threads are looked at, while there are any.
const INTERVAL: Duration = Duration::from_millis(20);

type Request = (Thread, Arc<Image>);

/// If the thread cannot be started, the receiver is dropped, and each request fails.
static REQUESTS: LazyLock<Sender<Request>> = LazyLock::new(|| {
    let ((sender, requests), (running, started)) = (mpsc::channel(), mpsc::channel::<()>());
    let _ = thread::Builder::new().name("objsys-waiter".into()).spawn(move || {
        drop(running);
        serve(&requests);
    });
    // Windows has told every DLL of the new thread by the time that it drops `running`.
    let _ = started.recv();
    sender
});

/// Starts the waiting thread, unless it is running already.
pub(super) fn start() {
    LazyLock::force(&REQUESTS);
}

/// Wakes `image` when `thread` has ended. Returns `false` if that cannot be arranged.
pub(super) fn wake_at_end(thread: Thread, image: &Arc<Image>) -> bool {
    REQUESTS.send((thread, image.clone())).is_ok()
}

fn serve(requests: &Receiver<Request>) {
    let mut awaited = Vec::<Request>::new();
    loop {
        let timeout = if awaited.is_empty() { Duration::MAX } else { INTERVAL };
        if let Ok(request) = requests.recv_timeout(timeout) {
            // A library waits for one thread at a time, so this replaces its earlier request.
            awaited.retain(|(_, image)| !Arc::ptr_eq(image, &request.1));
            awaited.push(request);
        }
        for (_, image) in awaited.extract_if(.., |(thread, _)| thread.has_ended()) {
            image.wake();
        }
    }
}
