//! One watched file, and the next action that is due for it.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::changes::{Activity, Monitor};
use super::event::WatchEvent;
use super::install::Installer;
use super::route;
use crate::host::error::Error;
use crate::host::registry::directory::missed_by;
use crate::host::sys::file::{self, Revision};
use crate::host::wait::after;

/// How long a writer that keeps its file open must be idle before the file is read anyway.
const IDLE_WRITER: Duration = Duration::from_secs(3);
/// How often to check whether a writer has finished, on a system that sends no notification of
/// that.
const WRITER_POLL: Duration = Duration::from_millis(50);
/// How long a file must be missing before that is reported. Deleting and replacing a file takes
/// less time than this.
const ABSENCE: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

/// The file's metadata. The file is read again only if this, or its [`Activity`], has changed.
#[derive(Clone, Copy, PartialEq)]
enum Stamp {
    Missing,
    Unreadable(ErrorKind),
    File(Revision),
}

impl Stamp {
    fn of(path: &Path) -> Self {
        match Revision::of(path).map_err(|error| error.kind()) {
            Ok(revision) => Self::File(revision),
            Err(ErrorKind::NotFound | ErrorKind::NotADirectory) => Self::Missing,
            Err(kind) => Self::Unreadable(kind),
        }
    }
}

#[derive(Clone, Copy)]
enum Task {
    Install { retry: Duration },
    ReportMissing,
    Unload,
}

pub struct Entry {
    object: String,
    pub path: PathBuf,
    seen: Option<(Stamp, Activity)>,
    /// When `seen` last changed.
    changed: Instant,
    next: Option<(Instant, Task)>,
    /// The fingerprint of the last build that this entry loaded or swapped in.
    serving: Option<u64>,
    /// The last refusal that was reported, so that a late notification does not cause the same
    /// report again.
    refused: Option<(Stamp, String)>,
    /// The objects that the refused build's constructor looked for and did not find.
    needs: Vec<String>,
    /// That build's refusal. It is not reported yet, because another file may still supply one of
    /// the missing objects.
    unreported: Option<(Stamp, Error)>,
}

impl Entry {
    pub fn new(object: String, path: PathBuf) -> Self {
        Self {
            object,
            path,
            seen: None,
            changed: Instant::now(),
            next: None,
            serving: None,
            refused: None,
            needs: Vec::new(),
            unreported: None,
        }
    }

    pub fn due(&self) -> Option<Instant> {
        self.next.map(|(due, _)| due)
    }

    /// Whether the file is gone, and there is nothing to do or to remember.
    pub fn is_spent(&self) -> bool {
        matches!(self.seen, Some((Stamp::Missing, _)))
            && self.next.is_none()
            && self.serving.is_none()
    }

    fn glance(&self, monitor: &Monitor) -> (Stamp, Activity) {
        match Stamp::of(&self.path) {
            Stamp::Missing => (Stamp::Missing, Activity::default()),
            stamp => {
                let file = route::follow(&self.path, &mut BTreeSet::new());
                (stamp, monitor.activity(&file))
            }
        }
    }

    /// Checks the file for changes. Any change restarts the wait for the file to settle.
    pub fn look(&mut self, monitor: &Monitor, settle: Duration) {
        let sight = self.glance(monitor);
        let before = self.seen.replace(sight);
        if before == Some(sight) {
            return;
        }
        self.needs.clear();
        self.changed = Instant::now();
        let install = Task::Install { retry: FIRST_RETRY };
        let (delay, task) = match sight {
            (Stamp::Missing, _) if before.is_none() => (Duration::ZERO, Task::ReportMissing),
            (Stamp::Missing, _) => (ABSENCE, Task::ReportMissing),
            (_, activity) if activity.has_writer => (settle.max(IDLE_WRITER), install),
            _ => (settle, install),
        };
        self.next = Some((after(delay), task));
    }

    /// Carries out the next task, if it is due.
    pub fn act(&mut self, monitor: &Monitor, installer: &Installer) {
        let Some((_, task)) = self.next.take_if(|(due, _)| *due <= Instant::now()) else {
            return;
        };
        let (object, path) = (self.object.clone(), self.path.clone());
        match task {
            Task::Install { .. }
                if self.changed.elapsed() < IDLE_WRITER && file::has_writer(&path) =>
            {
                self.next = Some((after(WRITER_POLL), task));
            }
            Task::Install { retry } => self.install(monitor, installer, retry),
            Task::ReportMissing => {
                installer.report(WatchEvent::Missing { object, path });
                let absence = self.serving.and(installer.options.unload_after);
                self.next = absence.map(|it| (after(it.saturating_sub(ABSENCE)), Task::Unload));
            }
            Task::Unload => {
                self.serving = None;
                if installer.unload(&object) {
                    installer.report(WatchEvent::Unloaded { object, path });
                }
            }
        }
    }

    /// Tries a refused build again if an object that it needs now exists. Returns whether it tried.
    pub fn resume(&mut self, monitor: &Monitor, installer: &Installer) -> bool {
        let is_supplied = self.needs.iter().any(|name| installer.has_object(name));
        if is_supplied {
            self.install(monitor, installer, FIRST_RETRY);
        }
        is_supplied
    }

    pub fn report_refusal(&mut self, installer: &Installer) {
        let Some((stamp, error)) = self.unreported.take() else { return };
        let refusal = Some((stamp, error.to_string()));
        if self.refused != refusal {
            self.refused = refusal;
            let (object, path) = (self.object.clone(), self.path.clone());
            installer.report(WatchEvent::Refused { object, path, error });
        }
    }

    fn install(&mut self, monitor: &Monitor, installer: &Installer, retry: Duration) {
        (self.needs, self.unreported) = (Vec::new(), None);
        let had_writer = file::has_writer(&self.path);
        let build = installer.options.open.snapshot(&self.path);
        let sight = self.glance(monitor);
        if self.seen != Some(sight) {
            // The file has changed since it settled, so the copy may be incomplete.
            return self.look(monitor, installer.options.settle);
        }
        let outcome = build.map_err(Error::from).and_then(|build| {
            let fingerprint = Some(build.fingerprint());
            if fingerprint == self.serving {
                return Ok(None);
            }
            let (event, missed) = missed_by(|| installer.install(&self.object, &self.path, build));
            let event = event.inspect_err(|_| self.needs = missed)?;
            self.serving = fingerprint;
            Ok(Some(event))
        });
        match outcome {
            Ok(event) => {
                self.refused = None;
                event.into_iter().for_each(|event| installer.report(event));
            }
            Err(error) => {
                // A swap that timed out is tried again, unless its state was too large for the
                // pause. Trying that again would only delay the callers again.
                let was_busy = matches!(error, Error::TimedOut { needed_pause: None, .. });
                // A writer may be keeping readers out, and nothing need change when it lets go.
                if was_busy || had_writer {
                    let longer = LONGEST_RETRY.min(2 * retry);
                    self.next = Some((after(retry), Task::Install { retry: longer }));
                }
                self.unreported = Some((sight.0, error));
                if self.needs.is_empty() {
                    self.report_refusal(installer);
                }
            }
        }
    }
}
