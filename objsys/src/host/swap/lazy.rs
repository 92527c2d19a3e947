//! A lazy swap, which swaps many objects one by one, so that each is paused only while its own
//! state is carried.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::job::{Job, Scope};
use super::pending::PendingSwap;
use super::progress::Progress;
use super::report::SwapReport;
use super::{Swaps, tasks};
use crate::host::error::{Error, Phase};
use crate::host::object::Slot;
use crate::host::source::Source;
use crate::host::wait::after;

/// The most objects whose swaps are started together. Those swaps share their grace periods.
const LARGEST_BATCH: usize = 128;
/// How long a batch may keep the next batch waiting. After that, the swaps of its busy objects
/// continue in the background.
const BATCH_TIME: Duration = Duration::from_millis(20);

type Part<'a> = (&'a Slot, PendingSwap);

/// The results of the objects' swaps so far.
struct Outcome<'a> {
    progress: &'a mut Progress,
    left_behind: Vec<String>,
    /// The first error that shows a fault in the new version, or else the first timeout.
    cause: Option<Error>,
}

/// Swaps the objects in batches. The first batch has one object and each later one is twice as
/// large, so that a bad build is found before many objects have it.
pub async fn swap(
    swaps: &Arc<Swaps>,
    targets: &[(Arc<Slot>, Source)],
    progress: &mut Progress,
) -> Result<(), Error> {
    progress.enter(Phase::Transfer);
    let options = progress.options.clone();
    let mut outcome = Outcome { progress, left_behind: Vec::new(), cause: None };
    let (mut rest, mut size, mut busy) = (targets, 1, VecDeque::new());
    let stopped = Arc::<AtomicBool>::default();
    while !rest.is_empty() && !stopped.load(Relaxed) {
        let (next, later) = rest.split_at(size.min(rest.len()));
        let mut batch = VecDeque::from_iter(next.iter().map(|target| {
            let deadline = after(options.deadline);
            let job = Job::new(swaps, vec![target.clone()], &options, deadline, Scope::Part);
            (&*target.0, PendingSwap::start(job.map(|job| job.stopping_with(&stopped))))
        }));
        outcome.collect(&mut batch, Instant::now() + BATCH_TIME).await;
        busy.append(&mut batch);
        outcome.collect(&mut busy, Instant::now()).await;
        (rest, size) = (later, LARGEST_BATCH.min(2 * size));
    }
    outcome.collect(&mut busy, after(Duration::MAX)).await;

    let Outcome { progress, mut left_behind, cause } = outcome;
    left_behind.extend(rest.iter().filter(|it| !it.0.is_unloaded()).map(|it| it.0.name()));
    match cause {
        None => Ok(()),
        Some(cause) if progress.report.objects == 0 => Err(cause),
        Some(cause) => Err(Error::PartlyUpdated { left_behind, cause: Box::new(cause) }),
    }
}

impl Outcome<'_> {
    /// Waits until `limit` at most. It removes the parts that have ended from `parts`, and records
    /// their results.
    async fn collect(&mut self, parts: &mut VecDeque<Part<'_>>, limit: Instant) {
        let waker = tasks::waker().await;
        loop {
            let expired = Instant::now() >= limit;
            // The parts end roughly in order. So until the limit, this waits only for the last one,
            // which saves wake-ups.
            let mut is_pending = |(slot, part): &mut Part<'_>| {
                match Pin::new(part).poll(&mut Context::from_waker(&waker)) {
                    Poll::Ready(result) => self.add(slot, result),
                    Poll::Pending => return true,
                }
                false
            };
            if expired {
                return parts.retain_mut(is_pending);
            }
            match parts.back_mut().map(&mut is_pending) {
                Some(true) => tasks::nap(limit).await,
                Some(false) => drop(parts.pop_back()),
                None => return,
            }
        }
    }

    fn add(&mut self, slot: &Slot, result: Result<SwapReport, Error>) {
        match result {
            Ok(report) => self.progress.report.absorb_part(&report),
            Err(Error::Unloaded { .. }) if self.progress.scope == Scope::Class => {}
            Err(error) => {
                self.progress.report.delays.add(error.delays().unwrap_or_default());
                self.left_behind.push(slot.name());
                if self.cause.as_ref().is_none_or(|first| !first.is_fault() && error.is_fault()) {
                    self.cause = Some(error);
                }
            }
        }
    }
}
