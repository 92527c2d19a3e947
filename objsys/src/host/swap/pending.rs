//! A swap that runs in the background.

use std::fmt;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::{Context, Poll, Waker};

use super::job::Job;
use super::report::SwapReport;
use crate::host::error::Error;
use crate::host::wait::lock;
use crate::plugin::boundary::failure::catch;

/// A swap from [`Registry::start_swap`](crate::Registry::start_swap).
///
/// You can await it on any executor, [`wait`](Self::wait) for it, or drop it. Dropping it does not
/// cancel the swap.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let swap = registry.start_swap("clock", fixed(2), &SwapOptions::new());
/// assert_eq!(swap.wait()?.objects, 1);
/// # Ok::<(), objsys::Error>(())
/// ```
pub struct PendingSwap(Arc<Mailbox>);

#[derive(Default)]
struct Mailbox {
    state: Mutex<State>,
    filled: Condvar,
}

#[derive(Default)]
struct State {
    result: Option<Result<SwapReport, Error>>,
    waker: Option<Waker>,
}

impl State {
    /// Takes the result. It leaves an error in its place, so that a second poll does not wait for
    /// ever.
    fn take(&mut self) -> Option<Result<SwapReport, Error>> {
        let taken = Error::internal("the swap's result has already been taken");
        let result = self.result.as_mut()?;
        Some(std::mem::replace(result, Err(taken)))
    }
}

impl Mailbox {
    fn fill(&self, result: Result<SwapReport, Error>) {
        let waker = {
            let mut state = lock(&self.state);
            state.result = Some(result);
            state.waker.take()
        };
        self.filled.notify_all();
        waker.into_iter().for_each(Waker::wake);
    }
}

impl PendingSwap {
    pub(crate) fn start(job: Result<Job, Error>) -> Self {
        let mailbox = Arc::new(Mailbox::default());
        let started = job.and_then(|job| {
            let (pool, mailbox) = (job.swaps.pool.clone(), mailbox.clone());
            let swap = async move {
                let mut swap = pin!(job.run_in_pool());
                let poll = |context: &mut Context<'_>| {
                    catch(|| Ok(swap.as_mut().poll(context)))
                        .unwrap_or_else(|it| Poll::Ready(Err(Error::internal(it.explain()))))
                };
                mailbox.fill(poll_fn(poll).await);
            };
            pool.start(swap).map_err(Error::no_thread)
        });
        if let Err(error) = started {
            mailbox.fill(Err(error));
        }
        Self(mailbox)
    }

    /// Whether the swap has ended, so that [`wait`](Self::wait) would return at once.
    pub fn is_finished(&self) -> bool {
        lock(&self.0.state).result.is_some()
    }

    /// Blocks until the swap ends. The swap's [deadline](crate::SwapOptions::deadline) limits how
    /// long that takes.
    ///
    /// # Errors
    ///
    /// Those of [`Registry::swap_with`](crate::Registry::swap_with), or [`Error::System`] if no
    /// thread could be started for the swap.
    pub fn wait(self) -> Result<SwapReport, Error> {
        let mut state = lock(&self.0.state);
        loop {
            if let Some(result) = state.take() {
                return result;
            }
            state = self.0.filled.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }
}

impl Future for PendingSwap {
    type Output = Result<SwapReport, Error>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = lock(&self.0.state);
        state.waker = Some(context.waker().clone());
        state.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl fmt::Debug for PendingSwap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingSwap").field("finished", &self.is_finished()).finish()
    }
}
