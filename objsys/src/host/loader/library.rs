//! A loaded library, as its users see it.

use std::ffi::{CStr, CString, c_void};
use std::path::{Path, PathBuf};
use std::ptr::NonNull;
use std::sync::Arc;

use super::elf::Needs;
use super::error::OpenErrorKind;
use super::hazard::Hazard;
use super::image::{self, HoldKind, LibraryHold, LoadOptions};
use super::residency::LibraryStatus;
use super::retire::{Hook, Retirement};
use super::{dependencies, imports, locals};
use crate::host::sys::dl;
use crate::host::sys::file::Mapped;

/// A snapshot that has been rewritten and sealed.
pub(super) struct Prepared {
    pub(super) path: PathBuf,
    pub(super) file: Mapped,
    /// The path of `file`.
    pub(super) name: CString,
    pub(super) needs: Needs,
    pub(super) hazards: Vec<Hazard>,
}

/// One user of a loaded library. The library retires when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Library(Arc<Users>);

struct Users {
    retirement: Arc<Retirement>,
    /// All the users together count as one object hold.
    hold: Option<LibraryHold>,
}

impl Drop for Users {
    fn drop(&mut self) {
        self.retirement.begin();
        drop(self.hold.take());
    }
}

impl Library {
    /// # Safety
    /// This runs the code of the library and its dependencies, which must be sound.
    pub(super) unsafe fn load(
        prepared: Prepared,
        options: LoadOptions,
    ) -> Result<Self, OpenErrorKind> {
        let Prepared { path, file, name, needs, hazards } = prepared;
        if !dl::honours_absolute_symbols() {
            return Err(OpenErrorKind::Link("glibc 2.28 or later is needed".into()));
        }
        if !locals::prepare() {
            return Err(OpenErrorKind::Link("the process has run out of pthread keys".into()));
        }
        imports::watch_for_exit();

        dependencies::check(&needs)?;
        // SAFETY: the caller's promise.
        unsafe { dependencies::preload(&needs) };

        let retirement = Retirement::new(path, name, options, hazards);
        let image = &retirement.image;
        let hold = image.hold(HoldKind::Object);
        image::announce(image);
        // SAFETY: the caller's promise.
        let open = || unsafe { dl::Handle::open(&image.name) };
        // Some C libraries use libm without linking it, since their usual hosts do.
        match open().or_else(|error| if dl::export_libm() { open() } else { Err(error) }) {
            Ok(handle) => retirement.own(handle, file),
            Err(message) => {
                image::withdraw(image);
                return Err(OpenErrorKind::Link(without_snapshot_name(
                    &message,
                    &image.name,
                    &image.path,
                )));
            }
        }
        image::publish(image);
        dependencies::pin(&needs);
        Ok(Self(Arc::new(Users { retirement, hold })))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0.retirement.image.path
    }

    /// The address of a symbol of the library or of its dependencies.
    pub(crate) fn symbol(&self, name: &CStr) -> Option<NonNull<c_void>> {
        self.0.retirement.handle.get()?.symbol(name)
    }

    /// Sets what retirement calls: `stop` when users and objects are gone, and `cleanup` when
    /// threads and holds are too.
    pub(crate) fn set_hooks(&self, stop: Hook, cleanup: Hook) {
        self.0.retirement.set_hooks(stop, cleanup);
    }

    pub(crate) fn residency(&self) -> LibraryStatus {
        LibraryStatus::new(self.0.retirement.clone())
    }
}

/// The snapshot's name would mean nothing to the reader.
fn without_snapshot_name(message: &str, name: &CStr, path: &Path) -> String {
    let name = name.to_string_lossy();
    let message = message.strip_prefix(&format!("{name}: ")).unwrap_or(message);
    message.replace(&*name, &path.to_string_lossy())
}
