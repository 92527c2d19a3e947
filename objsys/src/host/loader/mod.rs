//! A wrapper around the package `objsys-loader`, which converts its errors, hazards and holders
//! into this crate's own types.
//!
//! This crate's types are public, and they also cover manifests and calls, which the loader knows
//! nothing about.

mod error;
mod hazard;
mod left_behind;
mod status;

use std::collections::BTreeSet;
use std::ffi::{CStr, c_void};
use std::path::{Path, PathBuf};
use std::ptr::NonNull;
use std::sync::Mutex;

pub use error::{OpenError, OpenErrorKind};
pub use hazard::Hazard;
pub use left_behind::LeftBehind;
pub(crate) use left_behind::LeftBehindLog;
pub(crate) use objsys_loader::{Hold as LibraryHold, HoldKind};
pub use status::Holder;
pub(crate) use status::{LibraryStatus, Mapping};

/// Whether this system unmaps libraries at all.
pub(crate) const CAN_UNMAP: bool = objsys_loader::Library::REASON_TO_STAY_MAPPED.is_none();

/// Takes a hold on the library whose image contains `address`, if there is one.
pub(crate) fn hold(address: *const c_void, kind: HoldKind) -> Option<LibraryHold> {
    LibraryHold::at(address, kind)
}

/// How to load and unload a library, as chosen by the host and by the library's author.
#[derive(Clone, Debug, Default)]
pub(crate) struct LoadOptions {
    /// The library's thread-local destructors must run on their own threads, so it stays mapped
    /// until those threads end.
    pub(crate) thread_bound_locals: bool,
    /// By the time that the library's hooks return, it has joined any threads that cannot be
    /// tracked.
    pub(crate) joins_own_threads: bool,
    /// Whether to free the heap, descriptors and mappings that the library leaves behind.
    pub(crate) free_leftovers: bool,
    /// The folder in which to make the private copy as a real file, and whether that file stays
    /// after the library is unmapped.
    pub(crate) copy_folder: Option<PathBuf>,
    pub(crate) keep_copy: bool,
}

/// A private copy of a library's file, which nothing else can change. None of its code has run.
pub(crate) struct Snapshot(objsys_loader::Snapshot);

impl Snapshot {
    /// Copies and checks exactly the file at `path`.
    pub(crate) fn take(path: &Path, sha256: Option<&[u8; 32]>) -> Result<Self, OpenError> {
        objsys_loader::Snapshot::take(path, sha256).map(Self).map_err(OpenError::from_loader)
    }

    /// Copies and checks the file at `path`, which may be for any system.
    pub(crate) fn inspect(path: &Path) -> Result<Self, OpenError> {
        objsys_loader::Snapshot::inspect(path).map(Self).map_err(OpenError::from_loader)
    }

    /// The contents of the section called `name`.
    pub(crate) fn section(&self, name: &str) -> Option<&[u8]> {
        self.0.section(name)
    }

    /// A hash of the file's bytes, which is several times faster to compute than a digest. It can
    /// be compared only within this process.
    #[cfg(feature = "watch")]
    pub(crate) fn fingerprint(&self) -> u64 {
        use std::hash::{BuildHasher, RandomState};
        use std::sync::LazyLock;

        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        KEY.hash_one(self.0.bytes())
    }

    pub(crate) fn hazards(&self) -> Vec<Hazard> {
        self.0.hazards().into_iter().filter_map(Hazard::from_loader).collect()
    }

    /// Loads the library.
    ///
    /// # Safety
    /// This runs the code of the library and its dependencies, which must be sound.
    pub(crate) unsafe fn load(self, options: &LoadOptions) -> Result<Library, OpenError> {
        let mut converted = objsys_loader::LoadOptions::new()
            .thread_bound_locals(options.thread_bound_locals)
            .joins_own_threads(options.joins_own_threads)
            .free_leftovers(options.free_leftovers)
            .keep_copy(options.keep_copy);
        if let Some(folder) = &options.copy_folder {
            converted = converted.copy_into(folder);
        }
        let has_static_locals = self.hazards().contains(&Hazard::StaticThreadLocals);
        // SAFETY: the caller's promise.
        let library = unsafe { self.0.load(&converted) }.map_err(OpenError::from_loader)?;
        if has_static_locals {
            warn_of_static_locals(library.path());
        }
        Ok(Library(library))
    }
}

/// Warns once for each file, so that the user learns of the problem long before a swap fails.
fn warn_of_static_locals(path: &Path) {
    static WARNED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    // This does not wait for the lock, since a forked child may have inherited it locked. At worst,
    // the warning is repeated.
    if WARNED.try_lock().map_or(true, |mut warned| warned.insert(path.to_owned())) {
        let hazard = Hazard::StaticThreadLocals;
        tracing::warn!(path = %path.display(), "a library cannot be swapped often: {hazard}");
    }
}

/// One user of a loaded library. The library retires when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Library(objsys_loader::Library);

impl Library {
    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    /// The address of a symbol of the library or of its dependencies.
    pub(crate) fn symbol(&self, name: &CStr) -> Option<NonNull<c_void>> {
        self.0.symbol(name)
    }

    /// Sets the hooks that run as the library retires. `stop` runs once its users and its objects
    /// are gone. `cleanup` runs once its threads and its holds are gone too.
    pub(crate) fn set_hooks(
        &self,
        stop: Box<dyn FnOnce() + Send>,
        cleanup: Option<Box<dyn FnOnce() + Send>>,
    ) {
        match cleanup {
            Some(cleanup) => self.0.set_hooks(stop, cleanup),
            None => self.0.set_stop_hook(stop),
        }
    }

    pub(crate) fn status(&self) -> LibraryStatus {
        LibraryStatus(self.0.status())
    }
}
