//! A background thread that starts when it is first needed, and sleeps while it is not.

use std::sync::Arc;
use std::time::Duration;

use crate::sync::{Condvar, Deadline, Mutex, lock, thread};

/// The work of a background thread.
pub(crate) trait Job: Send + Sync + 'static {
    const THREAD_NAME: &str;

    fn worker(&self) -> &Worker;

    /// Does all the work that was queued when the pass began. Returns how long to let more work
    /// gather before the next pass. A [`Need::Urgent`] request ends that pause.
    fn pass(self: &Arc<Self>) -> Duration;
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Need {
    #[default]
    None,
    Soon,
    Urgent,
}

#[derive(Default)]
pub(crate) struct Worker {
    state: Mutex<State>,
    wakeup: Condvar,
}

#[derive(Default)]
struct State {
    started: bool,
    closed: bool,
    need: Need,
    /// While the thread sleeps, this is the lowest need that wakes it.
    wakes_for: Option<Need>,
}

/// Makes sure that a pass begins after this call.
///
/// If the thread cannot be started, the work stays queued, and the next call tries again.
pub(crate) fn request<J: Job>(job: &Arc<J>, need: Need) {
    let worker = job.worker();
    let mut state = lock(&worker.state);
    state.need = state.need.max(need);
    let wake = state.wakes_for.take_if(|least| need >= *least).is_some();
    let start = !std::mem::replace(&mut state.started, true);
    drop(state);
    if wake {
        worker.wakeup.notify_one();
    }
    if start {
        let job = Arc::clone(job);
        let builder = thread::Builder::new().name(J::THREAD_NAME.into());
        if let Err(error) = builder.spawn(move || run(&job)) {
            lock(&worker.state).started = false;
            tracing::error!(%error, thread = J::THREAD_NAME, "cannot start a background thread");
        }
    }
}

/// Tells the thread to end once it has made the requested passes. This does not wait for the
/// thread.
pub(crate) fn close<J: Job>(job: &Arc<J>) {
    let mut state = lock(&job.worker().state);
    state.closed = true;
    let used = state.started || state.need > Need::None;
    drop(state);
    if used {
        request(job, Need::Urgent);
    }
}

fn run<J: Job>(job: &Arc<J>) {
    let worker = job.worker();
    let mut state = lock(&worker.state);
    loop {
        while state.need == Need::None {
            if state.closed {
                return;
            }
            state.wakes_for = Some(Need::Soon);
            state = Deadline::NEVER.wait(&worker.wakeup, state);
        }
        (state.need, state.wakes_for) = (Need::None, None);
        drop(state);
        let linger = job.pass();
        state = lock(&worker.state);
        if !linger.is_zero() && !cfg!(loom) && state.need < Need::Urgent && !state.closed {
            state.wakes_for = Some(Need::Urgent);
            state = Deadline::after(linger).wait(&worker.wakeup, state);
        }
    }
}
