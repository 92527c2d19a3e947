//! The process: its exit handlers, signal handlers and memory.

use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::{io, mem, ptr};

pub(crate) use libc::{sigaction, sighandler_t as Handler, signal};

use super::thread::Destructor;

pub(crate) type Action = libc::sigaction;

unsafe extern "C" {
    /// Calls `run(argument)` at exit, or sooner if the library that `dso` names is closed.
    #[link_name = "__cxa_atexit"]
    pub(crate) fn at_exit_or_close(
        run: Destructor,
        argument: *mut c_void,
        dso: *mut c_void,
    ) -> c_int;

    pub(crate) fn sysv_signal(signal: c_int, handler: Handler) -> Handler;
    pub(crate) fn sigset(signal: c_int, handler: Handler) -> Handler;
}

/// Whether `handler` is an address, and not `SIG_DFL`, `SIG_IGN` or `SIG_HOLD`.
pub(crate) fn is_function(handler: Handler) -> bool {
    const SIG_HOLD: Handler = 2;
    !matches!(handler, libc::SIG_DFL | libc::SIG_IGN | SIG_HOLD)
}

/// The function that handles `signal`, if one does.
pub(crate) fn handler_of(signal: c_int) -> Option<Handler> {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only reads.
    unsafe {
        let mut action: Action = mem::zeroed();
        (sigaction(signal, ptr::null(), &mut action) == 0 && is_function(action.sa_sigaction))
            .then_some(action.sa_sigaction)
    }
}

/// A signal whose handler lies in `code`.
pub(crate) fn signal_handled_in(code: &Range<usize>) -> Option<c_int> {
    (1..=libc::SIGRTMAX()).find(|&signal| handler_of(signal).is_some_and(|it| code.contains(&it)))
}

pub(crate) fn page_size() -> usize {
    // SAFETY: it has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Copies words from `address` into `words` through the kernel, so that a bad address does no harm.
/// Returns how many could be read, or `None` if a sandbox or an emulator does not allow the call.
pub(crate) fn try_read_memory(address: usize, words: &mut [usize]) -> Option<usize> {
    let start = ptr::with_exposed_provenance_mut::<usize>(address);
    let [to, from] = [words.as_mut_ptr(), start]
        .map(|it| libc::iovec { iov_base: it.cast(), iov_len: size_of_val(words) });
    // SAFETY: the kernel writes only to `words`, and checks the other address.
    let bytes = unsafe {
        libc::process_vm_readv(libc::syscall(libc::SYS_gettid) as _, &to, 1, &from, 1, 0)
    };
    let is_allowed = bytes >= 0 || io::Error::last_os_error().raw_os_error() == Some(libc::EFAULT);
    is_allowed.then_some(bytes.max(0) as usize / size_of::<usize>())
}

/// Copies words from `address` into `words`, and returns as many as could be read.
///
/// # Safety
/// They must lie in a loaded object's variables, or in the list of the environment.
pub(crate) unsafe fn read_memory(address: usize, words: &mut [usize]) -> &[usize] {
    if let Some(count) = try_read_memory(address, words) {
        return &words[..count];
    }
    for (index, word) in words.iter_mut().enumerate() {
        // SAFETY: the caller's promise. The value is only compared, so a torn one does no harm.
        *word =
            unsafe { ptr::with_exposed_provenance::<usize>(address).add(index).read_volatile() };
    }
    words
}
