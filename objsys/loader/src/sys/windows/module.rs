//! Loads and closes one library.

use std::ffi::{CStr, c_void};
use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use super::arrival::{self, Edits};
use super::blocks::Blocks;
use super::dll::Handle;
use super::events::Listeners;
use super::locals::{self, Locals};
use super::source::Source;
use super::{PrivateCopy, dependencies, directory, waiter};
use crate::error::ErrorKind;
use crate::hazard::Hazard;
use crate::image::Image;
use crate::options::LoadOptions;
use crate::pe::Pe;
use crate::status::{Holder, LeftBehind};
use crate::workers;

/// What is recorded of one library.
#[derive(Default)]
pub(crate) struct Tracking {
    pub(super) extent: OnceLock<Range<usize>>,
    pub(super) listeners: OnceLock<Listeners>,
    pub(super) locals: Mutex<Locals>,
    /// It is set only if the library's blocks have variables.
    pub(super) blocks: OnceLock<Blocks>,
    /// Whether the library started, once Windows has finished trying to load it.
    pub(super) has_started: OnceLock<bool>,
    /// The first hazard of each kind among the functions that it has looked up by name.
    untracked_callbacks: OnceLock<Hazard>,
    untracked_threads: OnceLock<Hazard>,
}

impl Tracking {
    /// The addresses at which the library was mapped, if it was.
    pub(crate) fn extent(&self) -> Option<Range<usize>> {
        self.extent.get().cloned()
    }

    /// A hazard that the library's file did not show, but its calls have.
    pub(crate) fn hazard(&self) -> Option<Hazard> {
        // Callbacks come first, because `joins_own_threads` excuses only threads.
        self.untracked_callbacks.get().or(self.untracked_threads.get()).cloned()
    }

    pub(super) fn add_hazard(&self, hazard: Hazard) {
        let _ = match hazard {
            Hazard::UntrackedThreads(_) => self.untracked_threads.set(hazard),
            _ => self.untracked_callbacks.set(hazard),
        };
    }
}

/// What must be kept while a library is mapped.
pub(crate) struct Resources {
    _source: Source,
}

impl Resources {
    /// Removes the copy. What the library has left behind is not counted on Windows.
    ///
    /// # Safety
    /// The library of `image` must be unmapped.
    pub(crate) unsafe fn release(self, image: &Image) -> LeftBehind {
        let why_not_freed =
            image.options.free_leftovers.then(|| "leftovers are not tracked on Windows".into());
        LeftBehind { why_not_freed, ..LeftBehind::default() }
    }
}

/// A private copy that has been written to a file.
pub(crate) struct Prepared {
    copy: PrivateCopy,
    source: Source,
    origin: PathBuf,
}

impl Prepared {
    /// Prepares a checked copy of the file at the absolute path `original`. With `named`, which is
    /// an empty file and its path, the library will be loaded from there.
    pub(crate) fn new(
        copy: PrivateCopy,
        original: &Path,
        _options: &LoadOptions,
        named: Option<(File, &Path)>,
    ) -> Result<(Self, Tracking), ErrorKind> {
        let source = Source::new(copy.bytes(), original, named).map_err(ErrorKind::Copy)?;
        let origin = original.parent().unwrap_or(original).to_owned();
        Ok((Self { copy, source, origin }, Tracking::default()))
    }

    /// # Safety
    /// This runs the code of the library and its dependencies, which must be sound.
    pub(crate) unsafe fn load(self, image: &Arc<Image>) -> Result<(Module, Resources), ErrorKind> {
        let Self { copy, source, origin } = self;
        let pe = Pe::parse(copy.bytes())?;
        let locals = pe.thread_locals()?;
        let edits = Edits::plan(&pe, locals.as_ref().map_or(0..0, |it| it.callbacks.clone()));
        // SAFETY: the caller's promise.
        unsafe { dependencies::load(&pe, &origin) }?;
        if locals.as_ref().is_some_and(Blocks::are_needed) {
            waiter::start();
        }
        // SAFETY: the caller's promise, and the source has the bytes that the edits are for.
        let opened = unsafe { arrival::open(&source.path, image, &edits) };
        image.tracking.has_started.get_or_init(|| opened.is_ok());
        let handle = opened.map_err(|error| {
            // SAFETY: Windows unmaps a library that fails to load.
            unsafe { forget(image) };
            ErrorKind::Link(error.to_string())
        })?;

        let base = handle.base();
        let extent = image.tracking.extent.get_or_init(|| base..base + pe.size());
        let untracked = dependencies::untracked(&pe).filter(|_| !image.options.joins_own_threads);
        let reason_to_stay = if !image.tracking.listeners.get().is_some_and(Listeners::is_connected)
            || extent.start != base
            || !edits.are_in(base)
        {
            Some("its threads and thread-locals could not be tracked from its start".into())
        } else if dependencies::shares_std(&pe) {
            Some("it shares Rust's standard library, which may have its destructors".into())
        } else {
            untracked.map(|name| {
                format!("it uses {name}, whose threads and callbacks cannot be tracked")
            })
        };
        if let Some(locals) = locals.filter(Blocks::are_needed) {
            image.tracking.blocks.get_or_init(|| Blocks::of(&locals, base));
        }
        let path = source.path.clone();
        let module = Module { handle, path, reason_to_stay, awaited_threads: AtomicUsize::new(0) };
        Ok((module, Resources { _source: source }))
    }
}

/// # Safety
/// The library must be unmapped.
unsafe fn forget(image: &Arc<Image>) {
    directory::remove(image);
    // SAFETY: the caller's promise.
    unsafe { locals::free_remaining_slots(image) };
}

/// A loaded library.
pub(crate) struct Module {
    handle: Handle,
    /// The copy that it was mapped from.
    path: PathBuf,
    reason_to_stay: Option<String>,
    /// How many threads had something in their blocks, when last counted. For reports only.
    awaited_threads: AtomicUsize,
}

impl Module {
    pub(crate) fn symbol(&self, name: &CStr) -> Option<NonNull<c_void>> {
        self.handle.symbol(name)
    }

    /// Whether a library that has cleaned up can be closed now. If not yet, `image` will be woken.
    /// An error says why it never can.
    pub(crate) fn is_ready_to_close(
        &self,
        image: &Arc<Image>,
        _: &[Hazard],
    ) -> Result<bool, String> {
        self.reason_to_stay.clone().map_or(Ok(()), Err)?;
        let Some(blocks) = image.tracking.blocks.get() else { return Ok(true) };
        let unknown =
            || "it has thread-locals, and the threads that use them cannot be followed".to_owned();
        let users = blocks.users().ok_or_else(unknown)?;
        self.awaited_threads.store(users.len(), Relaxed);
        // All of them must end, so it is enough to wait for one and then look again.
        let Some(first) = users.into_iter().next() else { return Ok(true) };
        // objsys's workers have run the library's code too, so they may be among these threads.
        workers::replace_threads();
        waiter::wake_at_end(first, image).then_some(false).ok_or_else(unknown)
    }

    /// What [`is_ready_to_close`](Self::is_ready_to_close) is waiting for.
    pub(crate) fn holders(&self) -> Vec<Holder> {
        Vec::from_iter(
            Some(self.awaited_threads.load(Relaxed)).filter(|&it| it > 0).map(Holder::ThreadLocals),
        )
    }

    /// Unmaps the library, or says why it stayed mapped for good.
    ///
    /// # Safety
    /// None of its code may be running or run later, `image` must be closed to holds and
    /// withdrawn, and this module must not be used again.
    pub(crate) unsafe fn close(&self, image: &Arc<Image>) -> Result<(), String> {
        // SAFETY: this thread is about to close the library.
        unsafe { locals::destroy_fiber_values(image) };
        // A destructor may have installed a handler.
        image.reason_to_stay.get().cloned().map_or(Ok(()), Err)?;
        // SAFETY: the caller's promise.
        unsafe { self.handle.close() };
        // If it is still loaded, this takes a reference that is never given back. So whoever else
        // has one cannot unmap it later, while objsys still lists it at these addresses.
        if Handle::existing(&self.path).is_some() {
            return Err("Windows kept it, as it is pinned or another handle refers to it".into());
        }
        // SAFETY: no DLL from that file is loaded.
        unsafe { forget(image) };
        Ok(())
    }
}
