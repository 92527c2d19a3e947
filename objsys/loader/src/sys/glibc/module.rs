//! Loads and closes one library with glibc's dynamic loader.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_int, c_void};
use std::ops::Range;
use std::path::Path;
use std::ptr::{self, NonNull};
use std::sync::{Arc, OnceLock};

use super::file::PrivateCopy;
use super::needs::Needs;
use super::rewrite::Rewrite;
use super::{dependencies, dl, imports, locals, signals};
use crate::elf::Elf;
use crate::error::ErrorKind;
use crate::hazard::Hazard;
use crate::image::{self, Image};

/// What is recorded of one library.
pub(crate) struct Tracking {
    /// Its name to the dynamic loader.
    pub(super) name: CString,
    /// A signal for which another library replaced its handler.
    pub(super) lost_signal: OnceLock<c_int>,
}

impl Tracking {
    pub(super) fn new(name: CString) -> Self {
        Self { name, lost_signal: OnceLock::new() }
    }

    /// The addresses at which the library is mapped now, if it is.
    pub(crate) fn extent(&self) -> Option<Range<usize>> {
        dl::extent(&self.name)
    }
}

/// A private copy that has been rewritten and sealed.
pub(crate) struct Prepared {
    copy: PrivateCopy,
    needs: Needs,
}

impl Prepared {
    /// Prepares a checked copy of a file from the folder `origin`.
    pub(crate) fn new(mut copy: PrivateCopy, origin: &Path) -> Result<(Self, Tracking), ErrorKind> {
        let elf = Elf::parse(copy.bytes())?;
        let rewrite = Rewrite::plan(&elf, origin, imports::replacement)?;
        let needs = Needs::of(&elf, origin)?;
        let name = rewrite.apply(&mut copy).and_then(|()| copy.seal()).map_err(ErrorKind::Copy)?;
        Ok((Self { copy, needs }, Tracking::new(name)))
    }

    /// Loads the library. The result includes the copy, which must be kept while the library is
    /// mapped, so that its name means this file and no other.
    ///
    /// # Safety
    /// This runs the code of the library and its dependencies, which must be sound.
    pub(crate) unsafe fn load(self, image: &Image) -> Result<(Module, PrivateCopy), ErrorKind> {
        let Self { copy, needs } = self;
        if !dl::honours_absolute_symbols() {
            return Err(ErrorKind::Link("glibc 2.28 or later is needed".into()));
        }
        if !locals::prepare() {
            return Err(ErrorKind::Link("the process has run out of pthread keys".into()));
        }
        imports::watch_for_exit();

        dependencies::check(&needs)?;
        // SAFETY: the caller's promise.
        unsafe { dependencies::preload(&needs) };

        let name = &image.tracking.name;
        // SAFETY: the caller's promise.
        let open = || unsafe { dl::Handle::open(name) };
        // Some C libraries use libm without linking it, since their usual hosts do.
        let handle = open()
            .or_else(|error| if dl::export_libm() { open() } else { Err(error) })
            .map_err(|message| ErrorKind::Link(without_copy_name(&message, name, &image.path)))?;
        dependencies::keep_mapped(&needs);
        Ok((Module(handle), copy))
    }
}

/// The copy's name would mean nothing to the reader.
fn without_copy_name(message: &str, name: &CStr, path: &Path) -> String {
    let name = name.to_string_lossy();
    let message = message.strip_prefix(&format!("{name}: ")).unwrap_or(message);
    message.replace(&*name, &path.to_string_lossy())
}

/// A loaded library.
pub(crate) struct Module(dl::Handle);

impl Module {
    pub(crate) fn symbol(&self, name: &CStr) -> Option<NonNull<c_void>> {
        self.0.symbol(name)
    }

    /// Why the library must stay mapped even though it has cleaned up, if it must.
    pub(crate) fn reason_to_stay(&self, image: &Image, hazards: &[Hazard]) -> Option<String> {
        hazards.iter().find_map(|hazard| match hazard {
            Hazard::NoDelete => Some(hazard.to_string()),
            Hazard::SignalHandlers => signals::reason_to_stay(image),
            _ => None,
        })
    }

    /// Unmaps the library, or says why it stayed mapped for good.
    ///
    /// # Safety
    /// None of its code may be running or run later, `image` must be closed to holds and
    /// withdrawn, and this module must not be used again.
    pub(crate) unsafe fn close(&self, image: &Arc<Image>) -> Result<(), String> {
        CLOSING.set(image);
        // SAFETY: the caller's promise.
        unsafe { self.0.close() };
        CLOSING.set(ptr::null());

        // The new handle is never closed, so the library's addresses stay its own.
        if dl::Handle::existing(&image.tracking.name).is_some() {
            return Err(
                "the dynamic loader kept it, as another library or a dlopen handle refers to it"
                    .into(),
            );
        }
        locals::delete_keys(image);
        Ok(())
    }
}

thread_local! {
    /// The library that this thread is closing. It has left the table by then, since its addresses
    /// may be given to another before `dlclose` returns.
    static CLOSING: Cell<*const Arc<Image>> = const { Cell::new(ptr::null()) };
}

/// The library that this thread is closing.
pub(super) fn closing() -> Option<Arc<Image>> {
    // SAFETY: the pointer is set only within `Module::close`, to a borrow that outlives that call.
    unsafe { CLOSING.get().as_ref() }.cloned()
}

/// The library that contains `address`, which may be one that this thread is closing.
pub(super) fn find(address: usize) -> Option<Arc<Image>> {
    closing().filter(|image| image.contains(address)).or_else(|| image::find(address))
}
