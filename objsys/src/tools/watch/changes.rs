//! Wakes a watcher when the kernel says that one of its files may have changed.

use std::collections::{BTreeSet, HashMap};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Instant;

use generations::__private::Process;
use notify::event::{AccessKind, AccessMode, EventKind, ModifyKind};
use notify::{Config, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _, WatcherKind};

use super::survey::object_name;
use crate::host::wait::lock;

/// The paths whose changes should wake the watcher. In each path, only the last component may be a
/// symlink.
#[derive(Clone, Default, PartialEq)]
pub struct Interest {
    pub entries: BTreeSet<PathBuf>,
    /// A folder in which a change to any plugin file matters, even to one that is not in `entries`.
    pub listed: Option<PathBuf>,
}

impl Interest {
    fn folders(&self) -> BTreeSet<PathBuf> {
        let parents = self.entries.iter().filter_map(|entry| entry.parent());
        let folders = parents.chain(self.listed.as_deref());
        folders.map(Path::to_owned).collect()
    }

    fn covers(&self, path: &Path) -> bool {
        let is_listed = self.listed.is_some() && path.parent() == self.listed.as_deref();
        self.entries.contains(path) || is_listed && object_name(path).is_some()
    }
}

/// What the kernel's notifications have said about one file.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Activity {
    /// How many notifications there have been. This reveals writes that the file's timestamps are
    /// too coarse to show.
    notices: u64,
    /// Whether the file was written to, and has not been closed since.
    pub has_writer: bool,
}

#[derive(Default)]
struct State {
    interest: Interest,
    folders: BTreeSet<PathBuf>,
    activity: HashMap<PathBuf, Activity>,
    /// Whether a watched folder may have been replaced, in which case its watch no longer works.
    stale: bool,
    changed_since_wait: bool,
    stopped: bool,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    fn hear(&self, event: notify::Result<notify::Event>) {
        let mut state = lock(&self.state);
        match event {
            Ok(event) if !event.need_rescan() => {
                for path in event.paths {
                    state.note(path, event.kind);
                }
            }
            // The queue overflowed, and any event may be among those lost.
            _ => (state.stale, state.changed_since_wait) = (true, true),
        }
        if state.changed_since_wait {
            self.changed.notify_one();
        }
    }
}

impl State {
    fn note(&mut self, path: PathBuf, kind: EventKind) {
        if self.folders.contains(&path) {
            (self.stale, self.changed_since_wait) = (true, true);
        } else if self.interest.covers(&path) {
            let activity = self.activity.entry(path).or_default();
            let had_writer = activity.has_writer;
            activity.notices += 1;
            activity.has_writer = match kind {
                // Only inotify reports when the writer closes the file, so nothing else may set
                // this.
                EventKind::Modify(ModifyKind::Data(_)) => {
                    RecommendedWatcher::kind() == WatcherKind::Inotify
                }
                EventKind::Access(AccessKind::Close(AccessMode::Write))
                | EventKind::Modify(ModifyKind::Name(_))
                | EventKind::Create(_)
                | EventKind::Remove(_) => false,
                _ => had_writer,
            };
            self.changed_since_wait |= !(had_writer && activity.has_writer);
        }
    }
}

pub struct Monitor {
    shared: Arc<Shared>,
    /// The source of the kernel's notifications. If it is `None`, the watcher only polls.
    kernel: Option<RecommendedWatcher>,
}

impl Monitor {
    pub fn new() -> Self {
        let shared = Arc::new(Shared::default());
        let hearer = shared.clone();
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
        let config = Config::default().with_event_kinds(kinds);
        let kernel = RecommendedWatcher::new(move |event| hearer.hear(event), config)
            .inspect_err(|error| tracing::warn!(%error, "the watcher will only poll"))
            .ok();
        Self { shared, kernel }
    }

    /// Listens for changes to `interest` from now on. If that needs new watches, the next wait
    /// returns at once, since the files may have changed before the watches were in place.
    pub fn listen(&mut self, interest: Interest) {
        let folders = interest.folders();
        let mut state = lock(&self.shared.state);
        let stale = mem::take(&mut state.stale);
        if !stale && state.interest == interest {
            return;
        }
        state.activity.retain(|path, _| interest.covers(path));
        (state.interest, state.changed_since_wait) = (interest, true);
        let old = mem::replace(&mut state.folders, folders.clone());
        // `notify`'s thread handles the calls below, and its callback takes this lock, so the lock
        // must be released first.
        drop(state);

        let Some(kernel) = &mut self.kernel else {
            return;
        };
        for folder in old.iter().filter(|it| stale || !folders.contains(*it)) {
            // This fails if the folder is gone, but then its watch is gone too.
            _ = kernel.unwatch(folder);
        }
        for folder in folders.iter().filter(|it| stale || !old.contains(*it)) {
            if let Err(error) = kernel.watch(folder, RecursiveMode::NonRecursive) {
                tracing::debug!(%error, folder = %folder.display(), "a folder will only be polled");
            }
        }
    }

    pub fn activity(&self, file: &Path) -> Activity {
        let state = lock(&self.shared.state);
        state.activity.get(file).copied().unwrap_or_default()
    }

    /// Sleeps until something changes, the monitor is stopped, or `deadline` comes.
    pub fn wait(&self, deadline: Instant) {
        let timeout = deadline.saturating_duration_since(Instant::now());
        let Shared { state, changed } = &*self.shared;
        let woken = changed
            .wait_timeout_while(lock(state), timeout, |it| !it.changed_since_wait && !it.stopped);
        woken.unwrap_or_else(PoisonError::into_inner).0.changed_since_wait = false;
    }

    pub fn is_stopped(&self) -> bool {
        lock(&self.shared.state).stopped
    }

    pub fn stopper(&self) -> Stopper {
        Stopper { shared: self.shared.clone(), process: Process::current() }
    }
}

pub struct Stopper {
    shared: Arc<Shared>,
    process: Process,
}

impl Stopper {
    /// Stops the monitor. In a forked child it does nothing and returns `false`, since the lock may
    /// stay locked for ever there.
    pub fn stop(&self) -> bool {
        let ours = !self.process.forked();
        if ours {
            lock(&self.shared.state).stopped = true;
            self.shared.changed.notify_one();
        }
        ours
    }
}
