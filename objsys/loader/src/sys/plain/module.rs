//! Loads one library, for good.

use std::ffi::{CStr, CString, c_void};
use std::fs::File;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::NonNull;
use std::sync::{Arc, OnceLock};
use std::{io, iter};

use super::REASON;
use super::copy::PrivateCopy;
use crate::error::ErrorKind;
use crate::format;
use crate::hazard::Hazard;
use crate::image::Image;
use crate::named::{Copies, NamedCopy};
use crate::options::LoadOptions;
use crate::status::{Holder, LeftBehind};
use crate::sys::unix::{dl, process};

/// How many pthread keys must be free for a load. Libraries take theirs at first use.
const SPARE_KEYS: usize = 16;
/// How many of a library's symbols are tried in order to find its address.
const LANDMARKS: usize = 16;

/// What is recorded of one library.
pub(crate) struct Tracking {
    extent: OnceLock<Range<usize>>,
    threads: Option<Hazard>,
}

impl Tracking {
    /// Its addresses, once it is loaded. A library that exports nothing has none that matter.
    pub(crate) fn extent(&self) -> Option<Range<usize>> {
        self.extent.get().cloned()
    }

    /// No thread is tracked, so any way of starting one is a hazard.
    pub(crate) fn hazard(&self) -> Option<Hazard> {
        self.threads.clone()
    }
}

/// Nothing has to be kept for a loaded library.
pub(crate) struct Resources;

impl Resources {
    /// Retirement ends before this step.
    ///
    /// # Safety
    /// Nothing is required here.
    pub(crate) unsafe fn release(self, _: &Image) -> LeftBehind {
        LeftBehind::default()
    }
}

/// A copy that has been written to a file in a private folder.
pub(crate) struct Prepared {
    name: CString,
    /// The folder, unless the caller asked for a named copy. It is removed after the load.
    temporary: Option<NamedCopy>,
    landmarks: Vec<CString>,
    span: usize,
}

impl Prepared {
    /// Prepares a checked copy of the file at the absolute path `original`. With `named`, which is
    /// an empty file and its path, the library will be loaded from that folder.
    pub(crate) fn new(
        copy: PrivateCopy,
        original: &Path,
        _: &LoadOptions,
        named: Option<(File, &Path)>,
    ) -> Result<(Self, Tracking), ErrorKind> {
        let linkage = format::parse(copy.bytes())?.linkage();
        let origin = original.parent().unwrap_or(original);
        let write = |target: (File, &Path)| -> io::Result<_> {
            let path = copy.write(target, origin, &linkage.relative_paths)?;
            Ok(CString::new(path.as_os_str().as_bytes())?)
        };
        let written = match named {
            Some(target) => write(target).map(|name| (name, None)),
            None => NamedCopy::create(&temporary_folder(), original)
                .and_then(|(folder, file)| Ok((write((file, &folder.path))?, Some(folder)))),
        };
        let (name, temporary) = written.map_err(ErrorKind::Copy)?;

        let landmarks = linkage.exports.iter().filter_map(|&name| CString::new(name).ok());
        let landmarks = landmarks.take(LANDMARKS).collect();
        let tracking = Tracking { extent: OnceLock::new(), threads: linkage.untracked_threads() };
        Ok((Self { name, temporary, landmarks, span: linkage.span as usize }, tracking))
    }

    /// # Safety
    /// This runs the code of the library and its dependencies, which must be sound.
    pub(crate) unsafe fn load(self, image: &Image) -> Result<(Module, Resources), ErrorKind> {
        if !has_spare_keys() {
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
        // After each load, so that retirement stops before this library's exit handlers run.
        process::watch_for_exit();

        if let Some(start) = self.landmarks.iter().find_map(|it| start_of(handle.symbol(it)?)) {
            image.tracking.extent.get_or_init(|| start..start + self.span);
        }
        Ok((Module(handle), Resources))
    }
}

fn temporary_folder() -> Copies {
    let folder = process::trusted_variable("TMPDIR").filter(|it| !it.is_empty());
    Copies { folder: folder.unwrap_or("/tmp".into()).into(), keep: false }
}

/// A Rust library aborts the process if it cannot get a key, and so does the dynamic loader of macOS.
fn has_spare_keys() -> bool {
    let create = || {
        let mut key = 0;
        // SAFETY: `key` is valid for writes.
        (unsafe { libc::pthread_key_create(&mut key, None) } == 0).then_some(key)
    };
    let keys: Vec<_> = iter::from_fn(create).take(SPARE_KEYS).collect();
    for &key in &keys {
        // SAFETY: the key is live, and nothing else knows it.
        unsafe { libc::pthread_key_delete(key) };
    }
    keys.len() == SPARE_KEYS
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

    /// Says why it can never be closed.
    pub(crate) fn is_ready_to_close(&self, _: &Arc<Image>, _: &[Hazard]) -> Result<bool, String> {
        Err(REASON.into())
    }

    /// It waits for nothing.
    pub(crate) fn holders(&self) -> Vec<Holder> {
        Vec::new()
    }

    /// Retirement ends before this step.
    ///
    /// # Safety
    /// Nothing is required here.
    pub(crate) unsafe fn close(&self, _: &Arc<Image>) -> Result<(), String> {
        Err(REASON.into())
    }
}
