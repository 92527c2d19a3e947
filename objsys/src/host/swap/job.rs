//! One swap, from joining the queue to publishing its new versions.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tracing::{Instrument, Span};

use super::mediation::Mediation;
use super::member::Member;
use super::options::SwapOptions;
use super::progress::Progress;
use super::report::SwapReport;
use super::{Swaps, lazy, tasks};
use crate::host::error::{Error, Phase};
use crate::host::events::EventKind;
use crate::host::object::{Control, Slot};
use crate::host::source::Source;
use crate::host::workers::{self, contain};

/// A swap of more objects than this has a worker wake its async callers, while it records its
/// events.
const FEW_EVENTS: usize = 64;

/// How a swap's objects were chosen, which decides what happens if one is unloaded meanwhile.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// The caller named the objects, so the swap fails if one is unloaded.
    Named,
    /// The objects are those of a class, so the swap goes on without any that is unloaded.
    Class,
    /// The swap is for one object of a lazy swap. The lazy swap has already queued for that object,
    /// and does the logging and reporting.
    Part,
}

pub struct Job {
    targets: Vec<(Arc<Slot>, Source)>,
    pub(super) swaps: Arc<Swaps>,
    progress: Progress,
    span: Span,
}

impl Job {
    /// Makes a swap, and adds it to the queue.
    pub fn new(
        swaps: &Arc<Swaps>,
        targets: Vec<(Arc<Slot>, Source)>,
        options: &SwapOptions,
        deadline: Instant,
        scope: Scope,
    ) -> Result<Self, Error> {
        let key = |(slot, _): &(Arc<Slot>, Source)| Arc::as_ptr(slot).addr();
        let mut seen = HashSet::new();
        if scope == Scope::Named
            && let Some((slot, _)) = targets.iter().find(|target| !seen.insert(key(target)))
        {
            return Err(Error::Duplicate { object: slot.name() });
        }
        let keys = targets.iter().map(key).filter(|_| scope != Scope::Part).collect();
        let names: Vec<_> = targets.iter().map(|(slot, _)| slot.record.name.clone()).collect();
        let first = names.first().map_or_else(String::new, ToString::to_string);
        let span = match scope {
            Scope::Part => Span::current(),
            _ => tracing::info_span!("swap", object = first, objects = names.len()),
        };
        let ticket = swaps.queue.join(keys, names);
        let progress = Progress::new(ticket, first, options.clone(), deadline, scope);
        Ok(Self { targets, swaps: swaps.clone(), progress, span })
    }

    /// Links a part of a lazy swap to the other parts. The part sets `stopped` if it finds a fault
    /// in the new version, and gives up if another part has set it.
    pub(super) fn stopping_with(mut self, stopped: &Arc<AtomicBool>) -> Self {
        self.progress.stopped = Some(stopped.clone());
        self
    }

    /// Runs the swap on this thread.
    pub fn run(self) -> Result<SwapReport, Error> {
        let span = self.span.clone();
        tasks::block_on(self.conclude().instrument(span))
    }

    /// The swap as a task for the pool.
    pub(super) async fn run_in_pool(mut self) -> Result<SwapReport, Error> {
        self.progress.begin_in_pool();
        let span = self.span.clone();
        self.conclude().instrument(span).await
    }

    async fn conclude(mut self) -> Result<SwapReport, Error> {
        let mut result = self.swap().await;
        let (object, scope) = (self.progress.object.clone(), self.progress.scope);
        let delays = self.progress.report.delays;
        if let Err(error) = &mut result {
            error.set_delays(delays);
            if let Some(stopped) = self.progress.stopped.as_ref().filter(|_| error.is_fault()) {
                stopped.store(true, Relaxed);
            }
        }
        if let Err(error) = &result
            && scope != Scope::Part
        {
            contain(|| tracing::warn!(%error, delays.calls, ?delays.longest, "the swap failed"));
            let error = error.to_string();
            self.swaps.runtime.journal.record(EventKind::SwapFailed { object, error, delays });
        }
        let report = result.map(|()| self.progress.finish())?;
        if scope != Scope::Part {
            contain(|| report.log());
        }
        Ok(report)
    }

    async fn swap(&mut self) -> Result<(), Error> {
        self.progress.wait_for_turn().await?;
        self.progress.enter(Phase::Prepare);
        self.refuse_idle_checks()?;
        if self.progress.options.lazy && self.targets.len() > 1 {
            return lazy::swap(&self.swaps, &self.targets, &mut self.progress).await;
        }
        let (mut members, runtime) = (self.prepare()?, self.swaps.runtime.clone());
        if members.iter().all(|member| member.format.is_none()) {
            self.progress.wait_for_objects(&members).await?;
            return self.publish(runtime.control(), members, None);
        }
        let mut mediation = Mediation::new(&self.swaps, &members, &self.progress)?;
        let result = match mediation.carry_state(&runtime, &mut members, &mut self.progress).await {
            Ok(control) => self.publish(control, members, Some(&mut mediation)),
            Err(error) => Err(error),
        };
        self.progress.report.delays = mediation.end();
        result
    }

    /// Fails if a check is for an interface that none of the objects has, since that is a mistake.
    fn refuse_idle_checks(&self) -> Result<(), Error> {
        if self.targets.is_empty() || self.progress.scope == Scope::Part {
            return Ok(());
        }
        for check in &self.progress.options.checks {
            if !self.targets.iter().any(|(slot, _)| slot.interface.name == check.interface) {
                let message = format!("the check is for another interface, `{}`", check.interface);
                let object = self.progress.object.clone();
                return Err(Error::Rejected { object, message, delays: Default::default() });
            }
        }
        Ok(())
    }

    fn prepare(&self) -> Result<Vec<Member>, Error> {
        let options = &self.progress.options;
        let mut members = Vec::with_capacity(self.targets.len());
        for (slot, source) in &self.targets {
            match Member::prepare(slot.clone(), source, options, &self.swaps.directory) {
                Err(Error::Unloaded { .. }) if self.progress.scope == Scope::Class => {}
                member => members.push(member?),
            }
        }
        members.iter().filter(|it| it.format.is_none()).try_for_each(|it| it.check(options))?;
        // Objects without state have no gate, so they are published first. Then a caller that the
        // gate releases finds new versions throughout the group.
        members.sort_by_key(|member| member.format.is_some());
        Ok(members)
    }

    /// Publishes the new versions. Unloading also needs `control`, so an unload and its event come
    /// either before all of this or after all of it.
    fn publish(
        &mut self,
        control: Control<'_>,
        members: Vec<Member>,
        mediation: Option<&mut Mediation>,
    ) -> Result<(), Error> {
        self.progress.enter(Phase::Complete);
        let runtime = &self.swaps.runtime;
        let mut retired = Vec::with_capacity(members.len());
        let mut swapped = Vec::with_capacity(members.len());

        if let Err(error) = self.progress.check_wanted(&members) {
            drop(control);
            mediation.into_iter().for_each(|mediation| mediation.withdraw(&members));
            return Err(error);
        }
        for member in members {
            if !member.slot.is_unloaded() {
                self.progress.report.add(&member);
                swapped.push((
                    member.slot.clone(),
                    member.new.number,
                    member.new.code.origin.clone(),
                ));
            }
            let (slot, new, rest) = member.into_parts();
            retired.push((slot.replace(&control, new), rest));
        }
        let mut released = mediation.map(|mediation| mediation.release(&mut self.progress));
        // Wakers must not run under the lock. But the callers of a large class should not have to
        // wait until all its events are recorded, so a worker wakes them.
        if let Some(released) = released.take_if(|_| swapped.len() > FEW_EVENTS) {
            workers::run(move || drop(released));
        }
        for (slot, version, origin) in swapped {
            let (object, origin) = (slot.name(), (*origin).clone());
            runtime.journal.record(EventKind::Swapped { object, version, origin });
        }
        drop(control);

        drop(released);
        retired.into_iter().for_each(|(version, _)| version.retire());
        Ok(())
    }
}
