//! A watcher, which loads and swaps plugins as their files appear and change.
//!
//! ```no_run
//! use std::sync::Arc;
//!
//! use objsys::Registry;
//! use objsys::watch::{WatchOptions, Watcher};
//!
//! # #[objsys::interface]
//! # pub trait Counter { fn add(&self, n: u64) -> u64; }
//! let registry = Arc::new(Registry::new());
//! let options = WatchOptions::new().on_event(|event| eprintln!("{event}"));
//! let _watcher =
//!     unsafe { Watcher::file_with::<dyn Counter>(&registry, "hits", "libtally.so", &options)? };
//!
//! let counter = registry.get::<dyn Counter>("hits")?;
//! counter.add(1)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// Notifications can be lost, so the watcher never relies on one. It checks the files, and compares
// them with what it saw last. The `changes` module only tells it when to check, and which files
// have a writer.

mod changes;
mod entry;
mod event;
mod install;
mod options;
mod route;
mod survey;

use std::path::{self, Path};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::{fmt, io};

pub use event::WatchEvent;
pub use options::WatchOptions;

use self::changes::Stopper;
use self::install::Installer;
use self::survey::{Survey, Target};
use crate::host::error::Error;
use crate::host::registry::Registry;
use crate::host::source::trust::Trust;
use crate::plugin::boundary::interface::Interface;

/// Keeps objects up to date with plugin files, until the watcher or the registry is dropped.
///
/// The watcher compares builds by their contents. So each new build causes one swap, and `touch` on
/// the file that is serving causes none. If a build is refused, or if the file is deleted, the
/// watcher [reports](WatchOptions::on_event) that, and the old version keeps serving.
///
/// Dropping the watcher waits for a swap that is under way, and leaves the objects loaded.
///
/// ```
#[doc = include_str!("../../host/source/example.rs.in")]
/// let registry = std::sync::Arc::new(Registry::new());
/// // SAFETY: only our own builds are ever put at that path.
/// let _watcher = unsafe { objsys::watch::Watcher::file::<dyn Counter>(&registry, "hits", &v1_path)? };
/// assert_eq!(registry.get::<dyn Counter>("hits")?.add(1)?, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "dropping a watcher stops it"]
pub struct Watcher {
    stopper: Stopper,
    thread: Option<JoinHandle<()>>,
}

#[expect(unsafe_code, reason = "these take the promise that the files can be trusted")]
impl Watcher {
    /// Watches one file, for the object called `name`.
    ///
    /// The file's present contents are loaded before this function returns, or are swapped in if an
    /// object already has the name. A missing or broken file is not an error here. The watcher
    /// reports it, and loads the first good build that appears.
    ///
    /// # Safety
    ///
    /// As for [`Plugin::open`](crate::Plugin::open), for every file that is ever at `path`.
    /// Whoever can write there can run code in this process.
    ///
    /// # Errors
    ///
    /// [`Error::System`] if `path` cannot be made absolute, or the watcher's thread cannot be
    /// started.
    pub unsafe fn file<I: Interface + ?Sized>(
        registry: &Arc<Registry>,
        name: &str,
        path: impl AsRef<Path>,
    ) -> Result<Self, Error> {
        // SAFETY: the caller's promise.
        unsafe { Self::file_with::<I>(registry, name, path, &WatchOptions::new()) }
    }

    /// Like [`file`](Self::file), with options.
    ///
    /// # Safety
    ///
    /// As for [`file`](Self::file). In addition, every promise that the
    /// [`OpenOptions`](crate::OpenOptions) make must be true of every build.
    ///
    /// # Errors
    ///
    /// As for [`file`](Self::file), or [`Error::Construct`] if the configuration in `options`
    /// cannot be encoded.
    pub unsafe fn file_with<I: Interface + ?Sized>(
        registry: &Arc<Registry>,
        name: &str,
        path: impl AsRef<Path>,
        options: &WatchOptions,
    ) -> Result<Self, Error> {
        let target = Target::File {
            object: name.to_owned(),
            path: path::absolute(path).map_err(cannot_watch)?,
        };
        // SAFETY: the caller's promises.
        let installer = Installer::new::<I>(unsafe { Trust::new() }, registry, options)?;
        Self::start(target, installer)
    }

    /// Watches every shared library in a folder, as [`file`](Self::file) watches one. On Linux,
    /// `libecho.so` or `echo.so` becomes the object `echo`, and other systems use their own suffix.
    /// Hidden files and subfolders are ignored.
    ///
    /// # Safety
    ///
    /// As for [`Plugin::open`](crate::Plugin::open), for every such file that is ever in the
    /// folder. Whoever can write there can run code in this process.
    ///
    /// # Errors
    ///
    /// As for [`file`](Self::file), or [`Error::System`] if `path` exists and is not a folder.
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("../../host/source/example.rs.in")]
    /// # use std::env::consts::DLL_SUFFIX;
    /// # let temporary = tempfile::tempdir()?;
    /// # let folder = temporary.path();
    /// std::fs::copy(&v1_path, folder.join(format!("hits{DLL_SUFFIX}")))?;
    ///
    /// let registry = std::sync::Arc::new(Registry::new());
    /// // SAFETY: only our own builds are ever put in that folder.
    /// let _watcher = unsafe { objsys::watch::Watcher::folder::<dyn Counter>(&registry, folder)? };
    /// assert_eq!(registry.get::<dyn Counter>("hits")?.add(1)?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub unsafe fn folder<I: Interface + ?Sized>(
        registry: &Arc<Registry>,
        path: impl AsRef<Path>,
    ) -> Result<Self, Error> {
        // SAFETY: the caller's promise.
        unsafe { Self::folder_with::<I>(registry, path, &WatchOptions::new()) }
    }

    /// Like [`folder`](Self::folder), with options.
    ///
    /// # Safety
    ///
    /// As for [`folder`](Self::folder). In addition, every promise that the
    /// [`OpenOptions`](crate::OpenOptions) make must be true of every build.
    ///
    /// # Errors
    ///
    /// As for [`folder`](Self::folder), or [`Error::Construct`] if the configuration in `options`
    /// cannot be encoded.
    pub unsafe fn folder_with<I: Interface + ?Sized>(
        registry: &Arc<Registry>,
        path: impl AsRef<Path>,
        options: &WatchOptions,
    ) -> Result<Self, Error> {
        let path = path::absolute(path).map_err(cannot_watch)?;
        if path.exists() && !path.is_dir() {
            return Err(cannot_watch(io::Error::other(format!(
                "{} is not a folder",
                path.display()
            ))));
        }
        // SAFETY: the caller's promises.
        let installer = Installer::new::<I>(unsafe { Trust::new() }, registry, options)?;
        Self::start(Target::Folder(path), installer)
    }
}

impl Watcher {
    fn start(target: Target, installer: Installer) -> Result<Self, Error> {
        let mut survey = Survey::new(target, installer);
        survey.begin();
        let stopper = survey.stopper();
        let thread = thread::Builder::new()
            .name("objsys-watch".into())
            .spawn(move || survey.run())
            .map_err(cannot_watch)?;
        Ok(Self { stopper, thread: Some(thread) })
    }
}

fn cannot_watch(cause: io::Error) -> Error {
    Error::system("cannot watch", cause)
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let thread = self.thread.take().expect("only this takes it");
        if !self.stopper.stop() {
            // The watcher's thread does not exist in a forked child.
            std::mem::forget(thread);
        } else if thread.thread().id() != thread::current().id() {
            // If the thread panicked, the panic hook has already reported that.
            _ = thread.join();
        }
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}
