//! A swap from its place in the queue to the publication of its versions.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use tracing::Span;

use super::mediation::Mediation;
use super::member::Member;
use super::options::SwapOptions;
use super::progress::Progress;
use super::queue::Queue;
use super::report::SwapReport;
use crate::host::error::{Error, Phase};
use crate::host::events::EventKind;
use crate::host::object::{Runtime, Slot};
use crate::host::source::Source;
use crate::host::workers;
use crate::plugin::boundary::shared::Reference;

pub struct Job {
    targets: Vec<(Arc<Slot>, Source)>,
    runtime: Arc<Runtime>,
    directory: Reference,
    progress: Progress,
    span: Span,
}

impl Job {
    /// Takes a place in the queue. A job that may `skip_unloaded` objects goes on without them.
    pub fn new(
        runtime: &Arc<Runtime>,
        queue: &Arc<Queue>,
        directory: &Reference,
        targets: Vec<(Arc<Slot>, Source)>,
        options: &SwapOptions,
        deadline: Instant,
        skip_unloaded: bool,
    ) -> Result<Self, Error> {
        let mut keys = HashSet::with_capacity(targets.len());
        if let Some((slot, _)) =
            targets.iter().find(|(slot, _)| !keys.insert(Arc::as_ptr(slot).addr()))
        {
            return Err(Error::Duplicate { object: slot.name() });
        }
        let names: Vec<_> = targets.iter().map(|(slot, _)| slot.record.name.clone()).collect();
        let first = names.first().map_or_else(String::new, ToString::to_string);
        let span = tracing::info_span!("swap", object = first, objects = names.len());
        let progress =
            Progress::new(queue.join(keys, names), first, options.clone(), deadline, skip_unloaded);
        Ok(Self { targets, runtime: runtime.clone(), directory: directory.clone(), progress, span })
    }

    pub fn run(mut self) -> Result<SwapReport, Error> {
        let _entered = self.span.clone().entered();
        if let Err(error) = self.swap() {
            workers::contain(|| tracing::warn!(%error, "the swap failed"));
            let (object, text) = (self.progress.object.clone(), error.to_string());
            self.runtime.journal.record(EventKind::SwapFailed { object, error: text });
            return Err(error);
        }
        let report = self.progress.finish();
        workers::contain(
            || tracing::info!(total = ?report.total(), paused = ?report.paused, "swapped"),
        );
        Ok(report)
    }

    fn swap(&mut self) -> Result<(), Error> {
        self.progress.wait_for_turn()?;
        self.progress.enter(Phase::Prepare);
        let mut members = self.prepare()?;
        let mediation = if members.iter().any(|member| member.format.is_some()) {
            let mut mediation = Mediation::forward(&self.runtime, &members, &mut self.progress)?;
            mediation.carry_state(&mut members, &self.directory, &mut self.progress)?;
            Some(mediation)
        } else {
            None
        };
        self.publish(members, mediation)
    }

    fn prepare(&mut self) -> Result<Vec<Member>, Error> {
        let options = &self.progress.options;
        for check in &options.checks {
            let applies = |(slot, _): &(Arc<Slot>, _)| slot.interface.name == check.interface;
            if !self.targets.is_empty() && !self.targets.iter().any(applies) {
                let message = format!("the check is for another interface, `{}`", check.interface);
                return Err(Error::Rejected { object: self.progress.object.clone(), message });
            }
        }
        let mut members = Vec::with_capacity(self.targets.len());
        for (slot, source) in &self.targets {
            match Member::prepare(slot.clone(), source, options, &self.directory) {
                Err(Error::Unloaded { .. }) if self.progress.skip_unloaded => {}
                member => members.push(member?),
            }
        }
        members.iter().filter(|it| it.format.is_none()).try_for_each(|it| it.check(options))?;
        // Those without state have no gate, so they are published first. Then a caller that a gate
        // lets go finds the whole group new.
        members.sort_by_key(|member| member.format.is_some());
        Ok(members)
    }

    fn publish(
        &mut self,
        members: Vec<Member>,
        mut mediation: Option<Mediation>,
    ) -> Result<(), Error> {
        self.progress.enter(Phase::Complete);
        let mut retired = Vec::with_capacity(members.len());
        let mut swapped = Vec::with_capacity(members.len());

        // Unloading takes the same lock. So it, and its event, come before all of this or after.
        let control = self.runtime.control();
        if let Err(error) = self.progress.check_loaded(&members) {
            drop(control);
            if let Some(mediation) = mediation {
                mediation.withdraw(&members);
            }
            return Err(error);
        }
        for member in members {
            let carried = member.format.is_some();
            self.progress.report.add_unread_fields(&member.unread_fields);
            let (slot, new, rest) = member.into_parts();
            if !slot.is_unloaded() {
                self.progress.report.objects += 1;
                self.progress.report.states_carried += usize::from(carried);
                swapped.push((slot.clone(), new.number, new.code.origin.clone()));
            }
            retired.push((slot.replace(&control, new), rest));
        }
        let released = mediation.as_mut().map(|it| it.release(&mut self.progress));
        for (slot, version, origin) in swapped {
            self.runtime.journal.record(EventKind::Swapped {
                object: slot.name(),
                version,
                origin: (*origin).clone(),
            });
        }
        drop(control);

        drop(released);
        retired.into_iter().for_each(|(version, _)| version.retire());
        Ok(())
    }
}
