//! A watcher's loop: list the files, check each one, act on what has changed, and sleep.

use std::collections::BTreeMap;
use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{fs, thread};

use super::changes::{Interest, Monitor, Stopper};
use super::entry::Entry;
use super::install::Installer;
use super::route;
use crate::host::sys::file;
use crate::host::wait::after;

/// What is watched, by an absolute path.
pub enum Target {
    File { object: String, path: PathBuf },
    Folder(PathBuf),
}

impl Target {
    /// Each object's file.
    fn files(&self) -> BTreeMap<String, PathBuf> {
        match self {
            Self::File { object, path } => [(object.clone(), path.clone())].into(),
            Self::Folder(folder) => {
                let listing = fs::read_dir(folder).into_iter().flatten().flatten();
                let mut paths: Vec<_> = listing.map(|entry| entry.path()).collect();
                // The paths are sorted so that if two files are for one object, the same file is
                // always chosen.
                paths.sort_unstable();
                let named = |path: PathBuf| Some((object_name(&path)?.to_owned(), path));
                let files = paths.into_iter().filter_map(named);
                files.filter(|(_, path)| !file::is_folder(path)).collect()
            }
        }
    }
}

/// The name of the object that a file in a watched folder is for, or `None` if the file is not
/// named like a shared library.
pub fn object_name(path: &Path) -> Option<&str> {
    let file = path.file_name()?.to_str().filter(|file| !file.starts_with('.'))?;
    let stem = file.strip_suffix(DLL_SUFFIX)?;
    let bare = stem.strip_prefix(DLL_PREFIX).filter(|it| !it.is_empty());
    Some(bare.unwrap_or(stem))
}

pub struct Survey {
    target: Target,
    installer: Installer,
    monitor: Monitor,
    entries: BTreeMap<String, Entry>,
}

impl Survey {
    pub fn new(target: Target, installer: Installer) -> Self {
        Self { target, installer, monitor: Monitor::new(), entries: BTreeMap::new() }
    }

    pub fn stopper(&self) -> Stopper {
        self.monitor.stopper()
    }

    /// Loads the files that exist now, unless they are still changing.
    pub fn begin(&mut self) {
        self.step();
        if self.entries.values().any(|entry| entry.due().is_some()) {
            thread::sleep(self.installer.options.settle);
            self.step();
        }
    }

    pub fn run(mut self) {
        while !self.is_over() {
            let due = self.entries.values().filter_map(Entry::due);
            let poll = after(self.installer.options.poll);
            self.monitor.wait(due.fold(poll, Instant::min));
            self.step();
        }
    }

    fn is_over(&self) -> bool {
        self.monitor.is_stopped() || self.installer.is_orphaned()
    }

    fn step(&mut self) {
        let files = self.target.files();
        self.entries.retain(|object, entry| files.contains_key(object) || !entry.is_spent());
        for (object, path) in files {
            let entry = self.entries.entry(object);
            entry.or_insert_with_key(|object| Entry::new(object.clone(), path.clone())).path =
                path.clone();
        }
        self.monitor.listen(self.interest());
        for entry in self.entries.values_mut() {
            if self.monitor.is_stopped() || self.installer.is_orphaned() {
                return;
            }
            entry.look(&self.monitor, self.installer.options.settle);
            entry.act(&self.monitor, &self.installer);
        }
        // One file's constructor may need the object of another file, and so on. Each pass loads at
        // least one more file of such a chain.
        for _ in 0..self.entries.len() {
            let resume = |entry: &mut Entry| entry.resume(&self.monitor, &self.installer);
            if self.monitor.is_stopped()
                || self.entries.values_mut().map(resume).filter(|it| *it).count() == 0
            {
                break;
            }
        }
        self.entries.values_mut().for_each(|entry| entry.report_refusal(&self.installer));
    }

    fn interest(&self) -> Interest {
        let mut interest = Interest::default();
        for entry in self.entries.values() {
            route::follow(&entry.path, &mut interest.entries);
        }
        if let Target::Folder(folder) = &self.target {
            let end = route::follow(folder, &mut interest.entries);
            interest.listed = file::is_folder(&end).then_some(end);
        }
        interest
    }
}
