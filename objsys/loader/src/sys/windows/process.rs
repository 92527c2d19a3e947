//! The process: its threads, its locks, its memory and its exit.

use std::ffi::{CStr, OsStr, OsString, c_void};
use std::os::windows::ffi::OsStrExt;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{env, mem, ptr};

use windows_sys::Win32::Foundation::CloseHandle;
use windows_sys::Win32::System::Diagnostics::Debug::ReadProcessMemory;
use windows_sys::Win32::System::Threading::{
    CreateThread, GetCurrentProcess, GetCurrentThread, GetCurrentThreadId,
    STACK_SIZE_PARAM_IS_A_RESERVATION, SetThreadDescription,
};

/// As much as Rust's standard library gives a thread.
const STACK_SIZE: usize = 2 << 20;

/// Process-wide state behind a [`ForkLock`].
pub(crate) trait Global: Send + Sized + 'static {
    /// The one instance.
    fn instance() -> &'static ForkLock<Self>;

    #[expect(dead_code, reason = "Windows has no fork")]
    fn forked(&mut self) {}

    fn lock() -> MutexGuard<'static, Self> {
        Self::instance().0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A plain mutex, since Windows has no `fork`.
pub(crate) struct ForkLock<T>(Mutex<T>);

impl<T> ForkLock<T> {
    pub(crate) const fn new(state: T) -> Self {
        Self(Mutex::new(state))
    }
}

/// Whether Windows has ended the other threads, and is telling each DLL that the process exits.
pub(crate) fn is_exiting() -> bool {
    windows_link::link!("ntdll.dll" "system" fn RtlDllShutdownInProgress() -> u8);
    // SAFETY: it has no preconditions.
    unsafe { RtlDllShutdownInProgress() != 0 }
}

/// Takes a lock that a library's last destructors may need. `None` if the process is exiting, and
/// Windows ended a thread that had the lock.
///
/// Windows calls this back end with its loader lock taken. So while you have the guard, call no
/// library's code, and no function that loads or looks up a DLL.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    if is_exiting() {
        mutex.try_lock().ok()
    } else {
        Some(mutex.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// An environment variable. Windows has nothing like setuid, so every variable is trusted.
pub(crate) fn trusted_variable(name: &str) -> Option<OsString> {
    env::var_os(name)
}

/// Starts a detached thread, and tells whether that worked. Unlike `std::thread::spawn`, this uses
/// no thread-local, so an ending thread may call it.
pub(crate) fn spawn(body: fn()) -> bool {
    unsafe extern "system" fn start(body: *mut c_void) -> u32 {
        // SAFETY: `spawn` passes a `fn()`.
        unsafe { mem::transmute::<*mut c_void, fn()>(body)() };
        0
    }

    let flags = STACK_SIZE_PARAM_IS_A_RESERVATION;
    // SAFETY: `start` gets the argument that it expects, and the handle is closed only if it is one.
    unsafe {
        let thread = CreateThread(
            ptr::null(),
            STACK_SIZE,
            Some(start),
            body as *mut c_void,
            flags,
            ptr::null_mut(),
        );
        !thread.is_null() && CloseHandle(thread) != 0
    }
}

/// Names this thread, for debuggers.
pub(crate) fn set_thread_name(name: &CStr) {
    let name = wide(&*name.to_string_lossy());
    // SAFETY: `name` ends with a zero.
    unsafe { SetThreadDescription(GetCurrentThread(), name.as_ptr()) };
}

/// This thread's number. It is never zero, and no other living thread has it.
pub(super) fn this_thread() -> u32 {
    // SAFETY: it has no preconditions.
    unsafe { GetCurrentThreadId() }
}

/// `text` as Windows takes it, with a zero at the end.
pub(super) fn wide(text: impl AsRef<OsStr>) -> Vec<u16> {
    text.as_ref().encode_wide().chain([0]).collect()
}

/// Fills `bytes` from `address`, and tells whether that memory could be read. It may be changing.
pub(super) fn read_memory(address: usize, bytes: &mut [u8]) -> bool {
    let (from, to) = (ptr::without_provenance(address), bytes.as_mut_ptr().cast());
    // SAFETY: the kernel writes only to `bytes`, and checks the other address.
    unsafe { ReadProcessMemory(GetCurrentProcess(), from, to, bytes.len(), ptr::null_mut()) != 0 }
}

/// The word at `address`, if it can be read.
pub(super) fn read_word(address: usize) -> Option<usize> {
    let mut bytes = [0; size_of::<usize>()];
    read_memory(address, &mut bytes).then(|| usize::from_ne_bytes(bytes))
}
