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

/// The right to change the registry's slots. No plugin's or user's code runs under it.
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

    /// In a forked child, any lock may belong to a thread that is gone.
    pub fn forked(&self) -> bool {
        self.process.forked()
    }

    /// The first step of everything that changes the registry or waits on it.
    pub fn check_usable(&self) -> Result<(), Error> {
        // The outer host could be given handles whose code is in this plugin, with no hold on it.
        if link::host().is_some() {
            return Err(Error::InsidePlugin);
        }
        if self.forked() { Err(Error::Forked) } else { Ok(()) }
    }

    /// Follows a library until it is unmapped.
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
