//! Loads one library, which then stays mapped until the process ends.

use std::ffi::{CStr, CString, c_void};
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::NonNull;
use std::sync::{Arc, OnceLock};

use super::{PrivateCopy, REASON, copy, keys};
use crate::error::ErrorKind;
use crate::format;
use crate::hazard::Hazard;
use crate::image::Image;
use crate::named::{Copies, NamedCopy};
use crate::options::LoadOptions;
use crate::status::{Holder, LeftBehind};
use crate::sys::unix::{dl, process};

/// How many of a library's symbols are tried in order to find its address.
const SYMBOLS_TO_TRY: usize = 16;

/// What is recorded of one library.
pub(crate) struct Tracking {
    extent: OnceLock<Range<usize>>,
    threads: Option<Hazard>,
}

impl Tracking {
    /// The library's addresses, once it is loaded. They stay unknown if it exports nothing, but then
    /// the host cannot get a pointer into it either.
    pub(crate) fn extent(&self) -> Option<Range<usize>> {
        self.extent.get().cloned()
    }

    /// No thread is tracked, so any way of starting one is a hazard.
    pub(crate) fn hazard(&self) -> Option<Hazard> {
        self.threads.clone()
    }
}

/// What must be kept while a library is mapped. On these systems, that is nothing.
pub(crate) struct Resources;

impl Resources {
    /// This is never called, because retirement ends before it would unmap the library.
    ///
    /// # Safety
    /// It has no requirements. It is `unsafe` to match the other systems.
    pub(crate) unsafe fn release(self, _: &Image) -> LeftBehind {
        LeftBehind::default()
    }
}

/// A copy that has been written to a file in a private folder.
pub(crate) struct Prepared {
    name: CString,
    /// The folder, unless the caller asked for a named copy. It is removed after the load.
    temporary: Option<NamedCopy>,
    /// The names of a few symbols that it exports. Their addresses show where it was loaded.
    exports: Vec<CString>,
    /// How many bytes of address space it takes.
    span: usize,
}

impl Prepared {
    /// Prepares a checked copy of the file at the absolute path `original`. If the caller asked for
    /// a named copy, `named` is the empty file to fill, and its path. Otherwise the copy goes into a
    /// temporary folder.
    pub(crate) fn new(
        copy: PrivateCopy,
        original: &Path,
        _: &LoadOptions,
        named: Option<(File, &Path)>,
    ) -> Result<(Self, Tracking), ErrorKind> {
        let linkage = format::parse(copy.bytes())?.linkage();
        let origin = original.parent().unwrap_or(original);
        let write = |target: (File, &Path)| -> io::Result<_> {
            let path = copy::write(copy.bytes(), target, origin, &linkage.relative_paths)?;
            Ok(CString::new(path.as_os_str().as_bytes())?)
        };
        let written = match named {
            Some(target) => write(target).map(|name| (name, None)),
            None => NamedCopy::create(&temporary_folder(), original)
                .and_then(|(folder, file)| Ok((write((file, &folder.path))?, Some(folder)))),
        };
        let (name, temporary) = written.map_err(ErrorKind::Copy)?;

        let exports = linkage.exports.iter().filter_map(|&name| CString::new(name).ok());
        let exports = exports.take(SYMBOLS_TO_TRY).collect();
        let tracking = Tracking { extent: OnceLock::new(), threads: linkage.untracked_threads() };
        Ok((Self { name, temporary, exports, span: linkage.span as usize }, tracking))
    }

    /// # Safety
    /// This runs the code of the library and its dependencies, which must be sound.
    pub(crate) unsafe fn load(self, image: &Image) -> Result<(Module, Resources), ErrorKind> {
        if !keys::are_enough() {
            return Err(ErrorKind::Link(format!(
                "the process is running out of pthread keys, and must be restarted to load more: \
                 a library keeps its keys, since {REASON}"
            )));
        }
        // SAFETY: the caller's promise.
        let handle = unsafe { dl::Handle::open(&self.name) }.map_err(|message| {
            // The copy's name would mean nothing to the reader.
            let (copy, original) = (self.name.to_string_lossy(), image.path.to_string_lossy());
            let message = message.strip_prefix(&format!("{copy}: ")).unwrap_or(&message);
            ErrorKind::Link(message.replace(&*copy, &original))
        })?;
        drop(self.temporary);
        // Exit handlers run in reverse order. Registering ours again after each load makes
        // retirement stop before this library's own handlers destroy its statics.
        process::watch_for_exit();

        if let Some(start) = self.exports.iter().find_map(|it| start_of(handle.symbol(it)?)) {
            image.tracking.extent.get_or_init(|| start..start + self.span);
        }
        Ok((Module(handle), Resources))
    }
}

fn temporary_folder() -> Copies {
    let folder = process::trusted_variable("TMPDIR").filter(|it| !it.is_empty());
    Copies { folder: folder.unwrap_or("/tmp".into()).into(), keep: false }
}

/// The lowest address of the library that contains `address`.
fn start_of(address: NonNull<c_void>) -> Option<usize> {
    let mut found = MaybeUninit::uninit();
    // SAFETY: `dladdr` does not read from the address, and fills in `found` if it succeeds.
    unsafe {
        (libc::dladdr(address.as_ptr(), found.as_mut_ptr()) != 0)
            .then(|| found.assume_init().dli_fbase.addr())
    }
}

/// A loaded library.
pub(crate) struct Module(dl::Handle);

impl Module {
    pub(crate) fn symbol(&self, name: &CStr) -> Option<NonNull<c_void>> {
        self.0.symbol(name)
    }

    /// Always fails, with the reason why the library stays mapped.
    pub(crate) fn is_ready_to_close(&self, _: &Arc<Image>, _: &[Hazard]) -> Result<bool, String> {
        Err(REASON.into())
    }

    /// Returns no holders, because the system adds nothing that retirement has to wait for.
    pub(crate) fn holders(&self) -> Vec<Holder> {
        Vec::new()
    }

    /// This is never called, because retirement ends before it would unmap the library.
    ///
    /// # Safety
    /// It has no requirements. It is `unsafe` to match the other systems.
    pub(crate) unsafe fn close(&self, _: &Arc<Image>) -> Result<(), String> {
        Err(REASON.into())
    }
}
