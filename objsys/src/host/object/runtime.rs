//! What all the objects of one registry share.

use std::sync::{Arc, Mutex, MutexGuard, Weak};

use generations::__private::Process;
use generations::Domain;

use super::adaptor::Adaptors;
use super::interposed::Interposers;
use super::retired::RetiredSet;
use crate::host::error::Error;
use crate::host::events::{EventKind, Journal};
use crate::host::loader::{LeftBehindLog, LibraryStatus};
use crate::host::wait::lock;
use crate::plugin::boundary::link;

pub struct Runtime {
    pub domain: Domain,
    pub journal: Journal,
    pub retired: RetiredSet,
    pub left_behind: LeftBehindLog,
    pub interposers: Interposers,
    pub adaptors: Adaptors,
    control: Mutex<()>,
    process: Process,
}

/// The lock that is needed to change the registry's slots. No code of a plugin or of the user runs
/// while it is taken.
pub struct Control<'a> {
    pub(super) runtime: &'a Runtime,
    _lock: MutexGuard<'a, ()>,
}

impl Runtime {
    pub fn new(domain: Domain) -> Self {
        let (journal, retired) = (Journal::new(), RetiredSet::default());
        Self {
            domain,
            journal,
            retired,
            left_behind: LeftBehindLog::default(),
            interposers: Interposers::default(),
            adaptors: Adaptors::default(),
            control: Mutex::new(()),
            process: Process::current(),
        }
    }

    pub fn control(&self) -> Control<'_> {
        Control { runtime: self, _lock: lock(&self.control) }
    }

    /// Whether this process is a forked child of the one that made the registry. If so, any lock
    /// may belong to a thread that no longer exists.
    pub fn forked(&self) -> bool {
        self.process.forked()
    }

    /// Fails in a plugin or in a forked child. Every operation that changes the registry or waits
    /// on it calls this first.
    pub fn check_usable(&self) -> Result<(), Error> {
        // A registry inside a plugin could give the real host a handle whose code is in that
        // plugin, with no hold to keep the code mapped.
        if link::host().is_some() {
            return Err(Error::InsidePlugin);
        }
        if self.forked() { Err(Error::Forked) } else { Ok(()) }
    }

    /// Keeps a library in the registry's status until it is unmapped, and then records that event.
    pub(super) fn track(self: &Arc<Self>, library: &LibraryStatus) {
        if !self.retired.add_library(library) {
            return;
        }
        self.left_behind.follow(library);
        let (runtime, gone) = (Arc::downgrade(self), library.clone());
        library.on_unmapped(Box::new(move || {
            if let Some(runtime) = Weak::upgrade(&runtime) {
                runtime.journal.record(EventKind::Unmapped { path: gone.path().to_owned() });
                runtime.left_behind.update();
                runtime.retired.remove_library(&gone);
            }
        }));
    }
}
