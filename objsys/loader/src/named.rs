//! Copies that have a real name in a real folder, so that profilers and debuggers can read them.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{self, Path, PathBuf};
use std::process;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::sys;

/// The start of the name of each copy's own folder. The process id and a random number follow.
const PREFIX: &str = "objsys-copy-";
/// How old an unused copy must be before another process removes it.
const RETENTION: Duration = Duration::from_secs(7 * 24 * 3600);

/// Where named copies go.
#[derive(Clone, Debug)]
pub(crate) struct Copies {
    pub(crate) folder: PathBuf,
    /// Whether a copy stays on disk after its library is unmapped.
    pub(crate) keep: bool,
}

impl Copies {
    /// The settings from the environment variable `OBJSYS_COPIES`, which lets you profile any host
    /// without changing it.
    pub(crate) fn from_environment() -> Option<Self> {
        let folder = sys::trusted_variable("OBJSYS_COPIES").filter(|it| !it.is_empty())?;
        Some(Self { folder: folder.into(), keep: true })
    }
}

/// A folder that only this user can enter, with one copy and its debug files.
pub(crate) struct NamedCopy {
    /// The copy. It has the original's file name.
    pub(crate) path: PathBuf,
    folder: PathBuf,
    /// The id of the process that must remove the folder, or `None` to keep the folder. The id
    /// keeps a forked child from removing it.
    remover: Option<u32>,
}

impl NamedCopy {
    /// Makes an empty file for a copy of `original`. The file is locked while it is open, which
    /// tells other processes that it is in use.
    pub(crate) fn create(copies: &Copies, original: &Path) -> io::Result<(Self, File)> {
        let create = || {
            let parent = path::absolute(&copies.folder)?;
            fs::create_dir_all(&parent)?;
            sweep_now_and_then(&parent);
            let random = RandomState::new().hash_one(());
            let folder = parent.join(format!("{PREFIX}{}-{random:016x}", process::id()));
            sys::create_private_folder(&folder)?;
            let path = folder.join(original.file_name().unwrap_or("library".as_ref()));
            let copy = Self { path, folder, remover: Some(process::id()) };
            let file = File::create_new(&copy.path)?;
            // Some file systems have no locks. On those, `sweep` removes nothing either.
            let _ = file.try_lock();
            Ok((copy, file))
        };
        create().map_err(|error: io::Error| {
            io::Error::new(error.kind(), format!("in {}: {error}", copies.folder.display()))
        })
    }

    /// Puts the debug files of the library beside the copy, where tools look for them. `debug_link`
    /// is the file name that the library gives for its debug information.
    pub(crate) fn add_debug_files(&self, origin: &Path, debug_link: Option<&str>) {
        let name = self.path.file_name().unwrap_or_default().to_string_lossy();
        let package = format!("{name}.dwp");
        let is_plain =
            |link: &&str| Path::new(link).file_name() == Some(link.as_ref()) && *link != name;
        for file in debug_link.filter(is_plain).into_iter().chain([&*package]) {
            let places = [origin.join(file), origin.join(".debug").join(file)];
            // The file is copied rather than linked, because the next build may overwrite it. An
            // error is ignored, because the library works without the file.
            if let Some(found) = places.iter().find(|place| place.is_file()) {
                let _ = fs::copy(found, self.folder.join(file));
            }
        }
    }

    /// Leaves the copy in place when this is dropped.
    pub(crate) fn keep(&mut self) {
        self.remover = None;
    }
}

impl Drop for NamedCopy {
    fn drop(&mut self) {
        if self.remover == Some(process::id()) {
            let _ = fs::remove_dir_all(&self.folder);
        }
    }
}

/// Sweeps at the first load, and then only at every 256th, because a folder with many copies takes
/// long to scan.
fn sweep_now_and_then(parent: &Path) {
    // No other data depends on this count, so it needs no ordering.
    static LOADS: AtomicU64 = AtomicU64::new(0);
    if LOADS.fetch_add(1, Relaxed).is_multiple_of(256) {
        sweep(parent);
    }
}

/// Removes the copies that are older than [`RETENTION`] and that no process uses.
fn sweep(parent: &Path) {
    let is_unused = |file: io::Result<fs::DirEntry>| {
        file.is_ok_and(|file| {
            file.file_type().is_ok_and(|kind| !kind.is_file())
                || sys::open_without_blocking(&file.path()).is_ok_and(|it| it.try_lock().is_ok())
        })
    };
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let is_old = |it: fs::Metadata| {
            it.is_dir()
                && it.modified().is_ok_and(|at| at.elapsed().is_ok_and(|age| age > RETENTION))
        };
        if entry.file_name().to_string_lossy().starts_with(PREFIX)
            && entry.metadata().is_ok_and(is_old)
            && fs::read_dir(entry.path()).is_ok_and(|mut files| files.all(is_unused))
        {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}

#[cfg(all(test, unix))]
mod tests {
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn only_old_unused_copies_are_swept() {
        let parent = tempfile::tempdir().unwrap();
        let copies = Copies { folder: parent.path().into(), keep: true };
        let age = |folder: &Path| {
            File::open(folder).unwrap().set_modified(SystemTime::now() - 2 * RETENTION).unwrap();
        };
        let make = || NamedCopy::create(&copies, Path::new("a.so")).unwrap();
        let ((recent, _), (old, file), (used, _open)) = (make(), make(), make());
        // A child that another test is starting may share the descriptor for a moment.
        file.unlock().unwrap();
        let other = parent.path().join("other");
        fs::create_dir(&other).unwrap();
        [&old.folder, &used.folder, &other].into_iter().for_each(|folder| age(folder));
        sweep(parent.path());
        assert!(recent.path.exists() && used.path.exists() && other.exists());
        assert!(!old.folder.exists());
    }
}
