//! Load and swap plugins as their files appear and change.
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

// The watcher never acts on a notification, which can be lost. It looks at the files, and compares
// them with what it saw last. `changes` only tells it when to look, and which files have a writer.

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

/// Keeps objects in step with plugin files, until it or the registry is dropped.
///
/// A build is known by its content, so a new one gives one swap and `touch` none. One that is
/// refused is [reported](WatchOptions::on_event), and the old version serves on. So it does when
/// the file is deleted.
///
/// Dropping the watcher waits for a swap that is under way, and leaves the objects loaded.
#[must_use = "dropping a watcher stops it"]
pub struct Watcher {
    stopper: Stopper,
    thread: Option<JoinHandle<()>>,
}

#[expect(unsafe_code, reason = "these take the promise that the files can be trusted")]
impl Watcher {
    /// Watches one file, for the object called `name`.
    ///
    /// What the file contains now is loaded before this returns, or swapped in if the name is in use.
    /// A file that is missing or broken is no error: it is reported, and the first good build is
    /// loaded when it comes.
    ///
    /// # Safety
    ///
    /// As for [`Plugin::open`](crate::Plugin::open), for every file that is ever at `path`.
    /// Whoever can write there can run code in this process.
    pub unsafe fn file<I: Interface + ?Sized>(
        registry: &Arc<Registry>,
        name: &str,
        path: impl AsRef<Path>,
    ) -> Result<Self, Error> {
        // SAFETY: the caller's promise.
        unsafe { Self::file_with::<I>(registry, name, path, &WatchOptions::new()) }
    }

    /// [`file`](Self::file), with options.
    ///
    /// # Safety
    ///
    /// As for [`file`](Self::file), and what the [`OpenOptions`](crate::OpenOptions) vouch for is
    /// true.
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

    /// Watches every `*.so` in a folder, as [`file`](Self::file) would. `libecho.so` or `echo.so`
    /// becomes the object `echo`. Hidden files and subfolders are ignored.
    ///
    /// # Safety
    ///
    /// As for [`Plugin::open`](crate::Plugin::open), for every such file that is ever in the
    /// folder. Whoever can write there can run code in this process.
    pub unsafe fn folder<I: Interface + ?Sized>(
        registry: &Arc<Registry>,
        path: impl AsRef<Path>,
    ) -> Result<Self, Error> {
        // SAFETY: the caller's promise.
        unsafe { Self::folder_with::<I>(registry, path, &WatchOptions::new()) }
    }

    /// [`folder`](Self::folder), with options.
    ///
    /// # Safety
    ///
    /// As for [`folder`](Self::folder), and what the [`OpenOptions`](crate::OpenOptions) vouch for
    /// is true.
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
            // A forked child has no such thread.
            std::mem::forget(thread);
        } else if thread.thread().id() != thread::current().id() {
            // If it panicked, the panic hook has said so.
            _ = thread.join();
        }
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}
