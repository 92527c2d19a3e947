//! Stands between Windows and a library whenever a thread starts or ends.
//!
//! Windows tells a library of these events by calling its TLS callbacks, and then its entry point.
//! objsys takes the place of whichever comes first: the callbacks if the library has any, and the
//! entry point otherwise. So it hears of each event before the library does, and always with
//! Windows's loader lock taken. No DLL can be unmapped while that lock is taken.

use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use windows_sys::Win32::System::SystemServices::{
    DLL_PROCESS_ATTACH, DLL_PROCESS_DETACH, DLL_THREAD_ATTACH, DLL_THREAD_DETACH,
};
use windows_sys::core::BOOL;

use super::{directory, locals};

/// A TLS callback. It gets the library, the event and a reserved value.
pub(super) type Callback = unsafe extern "system" fn(*mut c_void, u32, *mut c_void);
/// An entry point, such as `DllMain`. It returns zero if the library has failed to start.
pub(super) type Entry = unsafe extern "system" fn(*mut c_void, u32, *mut c_void) -> BOOL;

/// A library's own functions for these events.
pub(super) struct Listeners {
    module: usize,
    callbacks: Vec<Callback>,
    entry: Option<Entry>,
    // Both flags are `Relaxed`, since no other data depends on them.
    /// The library has asked that its entry point is not told of threads.
    ignores_threads: AtomicBool,
    /// Windows has called objsys to start the library, which shows that objsys gets its events.
    is_connected: AtomicBool,
}

impl Listeners {
    pub(super) fn new(module: usize, callbacks: Vec<Callback>, entry: Option<Entry>) -> Self {
        let (ignores_threads, is_connected) = Default::default();
        Self { module, callbacks, entry, ignores_threads, is_connected }
    }

    pub(super) fn is_connected(&self) -> bool {
        self.is_connected.load(Relaxed)
    }

    /// Does the job of `DisableThreadLibraryCalls`, which would keep the events from objsys too.
    pub(super) fn ignore_threads(&self) {
        self.ignores_threads.store(true, Relaxed);
    }

    /// Tells the library that this thread is ending, as Windows would.
    ///
    /// # Safety
    /// This thread must have the loader lock, and the library must be mapped.
    pub(super) unsafe fn announce_end_of_thread(&self) {
        // SAFETY: the caller's promise.
        unsafe {
            self.call_callbacks(DLL_THREAD_DETACH, ptr::null_mut());
            self.call_entry(DLL_THREAD_DETACH, ptr::null_mut());
        }
    }

    /// # Safety
    /// As for [`announce_end_of_thread`](Self::announce_end_of_thread).
    unsafe fn call_callbacks(&self, event: u32, reserved: *mut c_void) {
        for callback in &self.callbacks {
            // SAFETY: the caller's promise.
            unsafe { callback(ptr::with_exposed_provenance_mut(self.module), event, reserved) };
        }
    }

    /// # Safety
    /// As for [`announce_end_of_thread`](Self::announce_end_of_thread).
    unsafe fn call_entry(&self, event: u32, reserved: *mut c_void) -> BOOL {
        let is_ignored = matches!(event, DLL_THREAD_ATTACH | DLL_THREAD_DETACH)
            && self.ignores_threads.load(Relaxed);
        let Some(entry) = self.entry.filter(|_| !is_ignored) else { return true.into() };
        // SAFETY: the caller's promise.
        unsafe { entry(ptr::with_exposed_provenance_mut(self.module), event, reserved) }
    }
}

/// Windows calls this in place of a library's TLS callbacks.
pub(super) unsafe extern "system" fn on_callback(
    module: *mut c_void,
    event: u32,
    reserved: *mut c_void,
) {
    // SAFETY: Windows has the loader lock, and would have made this call itself.
    unsafe { handle(module, event, |listeners| listeners.call_callbacks(event, reserved)) };
}

/// Windows calls this in place of the entry point of a library that has no TLS callbacks.
pub(super) unsafe extern "system" fn on_entry(
    module: *mut c_void,
    event: u32,
    reserved: *mut c_void,
) -> BOOL {
    // SAFETY: Windows has the loader lock, and would have made this call itself.
    let result = unsafe { handle(module, event, |it| it.call_entry(event, reserved)) };
    result.unwrap_or(true.into())
}

/// Keeps the records of thread-locals up to date around `pass_on`, which tells the library.
///
/// # Safety
/// Windows must be announcing `event` to `module` on this thread.
unsafe fn handle<T>(
    module: *mut c_void,
    event: u32,
    pass_on: impl FnOnce(&Listeners) -> T,
) -> Option<T> {
    let image = directory::find(module.addr())?;
    let listeners = image.tracking.listeners.get()?;
    match event {
        DLL_PROCESS_ATTACH => listeners.is_connected.store(true, Relaxed),
        DLL_THREAD_ATTACH => locals::begin_thread(&image),
        // SAFETY: the caller's promise. This thread is ending, or is closing the library.
        DLL_THREAD_DETACH | DLL_PROCESS_DETACH => unsafe {
            return Some(locals::end_thread(&image, listeners, || pass_on(listeners)));
        },
        _ => {}
    }
    Some(pass_on(listeners))
}
