//! The numbered slots in which each thread, or each fiber, can keep a pointer.

use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use windows_sys::Win32::System::Threading::{
    FlsFree, FlsGetValue, FlsSetValue, TlsFree, TlsGetValue, TlsSetValue,
};

/// What a library wants called with a fiber slot's value, when the value's thread ends.
pub(super) type Destructor = unsafe extern "system" fn(*const c_void);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Slot {
    /// From `TlsAlloc`. A process has only 1,088.
    Thread(u32),
    /// From `FlsAlloc`.
    Fiber(u32),
}

/// For each slot, whether some thread may have a value in it that has been destroyed. Windows has
/// fewer than 4,096 slots of each kind.
///
/// The flags are `Relaxed`. A thread may enter a retired library only after it has been given a new
/// hold by a destructor, and handing that over orders the flag before the thread's load of it.
static STALE: [[AtomicBool; 4096]; 2] = [const { [const { AtomicBool::new(false) }; 4096] }; 2];

impl Slot {
    fn stale_flag(self) -> Option<&'static AtomicBool> {
        match self {
            Self::Thread(index) => STALE[0].get(index as usize),
            Self::Fiber(index) => STALE[1].get(index as usize),
        }
    }

    /// Whether [`mark_as_stale`](Self::mark_as_stale) may have been called since the slot was
    /// allocated. This takes no lock, since it is asked at each use of a thread-local.
    pub(super) fn may_be_stale(self) -> bool {
        self.stale_flag().is_none_or(|flag| flag.load(Relaxed))
    }

    pub(super) fn mark_as_stale(self) {
        self.stale_flag().inspect(|flag| flag.store(true, Relaxed));
    }

    /// This thread's value.
    pub(super) fn get(self) -> usize {
        // SAFETY: these only read, and refuse an index that is out of range.
        let value = unsafe {
            match self {
                Self::Thread(index) => TlsGetValue(index),
                Self::Fiber(index) => FlsGetValue(index),
            }
        };
        value.expose_provenance()
    }

    /// Sets this thread's value, and tells whether that worked.
    ///
    /// # Safety
    /// The slot's owner must be able to use `value`.
    pub(super) unsafe fn set(self, value: usize) -> bool {
        let value = ptr::with_exposed_provenance(value);
        // SAFETY: the caller's promise.
        unsafe {
            match self {
                Self::Thread(index) => TlsSetValue(index, value) != 0,
                Self::Fiber(index) => FlsSetValue(index, value) != 0,
            }
        }
    }

    /// Gives the slot back to Windows, which clears it in every thread.
    ///
    /// # Safety
    /// The slot's owner must not use it again.
    pub(super) unsafe fn free(self) -> bool {
        self.stale_flag().inspect(|flag| flag.store(false, Relaxed));
        // SAFETY: the caller's promise.
        unsafe {
            match self {
                Self::Thread(index) => TlsFree(index) != 0,
                Self::Fiber(index) => FlsFree(index) != 0,
            }
        }
    }
}
