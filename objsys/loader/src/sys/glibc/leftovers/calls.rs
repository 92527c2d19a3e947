//! Replacements for the functions that create and release descriptors and mappings.
//!
//! Each of those functions has at most seven arguments, all integers or pointers. So one function,
//! [`forward`], can replace them all. The table [`CALLS`] says what effect each one has.

use std::ffi::{CString, c_int, c_long};
use std::sync::atomic::Ordering::Relaxed;
use std::{mem, ptr};

use super::{Account, descriptors, mappings};
use crate::sys::glibc::arch::Context;
use crate::sys::glibc::{dl, imports};

#[derive(Clone, Copy)]
enum Effect {
    /// The function returns a new descriptor.
    Opens,
    /// It writes two new descriptors to the argument with this index.
    OpensPair(usize),
    /// `fcntl`, which can return a new descriptor, or set a lock.
    Control,
    Locks,
    /// The function returns a `FILE` (or, for `OpensFolder`, a `DIR`), which owns a descriptor.
    OpensStream,
    OpensFolder,
    /// It gives the descriptor in its first argument to a stream or a folder.
    Wraps,
    /// It closes the descriptor in the argument with this index.
    Closes(usize),
    ClosesStream,
    ClosesFolder,
    Maps,
    Remaps,
    Unmaps,
    /// `syscall`, which is watched only if the library's leftovers are to be freed.
    SystemCall,
}

/// The system calls after which the kernel may write to the caller's memory at any time.
const LENDING_CALLS: [c_long; 4] = [
    libc::SYS_io_uring_setup,
    libc::SYS_io_uring_enter,
    libc::SYS_io_uring_register,
    libc::SYS_io_submit,
];

/// An import that acquires or releases a resource.
pub(super) struct Import {
    pub(super) name: &'static str,
    effect: Effect,
}

macro_rules! imports {
    ($($effect:expr => $($name:ident)*;)*) => {
        &[$($(Import { name: stringify!($name), effect: $effect },)*)*]
    };
}

pub(super) const CALLS: &[Import] = imports! {
    Effect::Opens => open open64 openat openat64 __open_2 __open64_2 __openat_2 __openat64_2 creat
        creat64 mkstemp mkstemp64 mkostemp mkostemp64 shm_open memfd_create socket accept accept4
        dup epoll_create epoll_create1 eventfd timerfd_create inotify_init inotify_init1;
    Effect::OpensPair(0) => pipe pipe2;
    Effect::OpensPair(3) => socketpair;
    Effect::Control => fcntl fcntl64;
    Effect::Locks => lockf lockf64;
    Effect::OpensStream => fopen fopen64 tmpfile tmpfile64;
    Effect::OpensFolder => opendir;
    Effect::Wraps => fdopen fdopendir;
    Effect::Closes(0) => close;
    Effect::Closes(1) => dup2 dup3;
    Effect::ClosesStream => fclose;
    Effect::ClosesFolder => closedir;
    Effect::Maps => mmap mmap64;
    Effect::Remaps => mremap;
    Effect::Unmaps => munmap;
    Effect::SystemCall => syscall;
};

impl Import {
    /// The function that the import would be bound to if it were not counted.
    fn original(&self) -> Option<usize> {
        imports::replacement(self.name)
            .or_else(|| Some(dl::global(&CString::new(self.name).ok()?)?.expose_provenance().get()))
    }
}

/// The context of one stub.
pub(super) struct Call {
    owner: usize,
    frees: bool,
    effect: Effect,
    /// The address of the real function. It is zero if the function does not exist or need not be
    /// watched, and then no import is bound to the stub.
    original: usize,
}

/// Some of the functions are variadic, and some are cancellation points.
type Original = unsafe extern "C-unwind" fn(usize, ...) -> usize;

/// Calls the real function, and records its effect. Nothing in this frame needs to be dropped, so a
/// thread's cancellation can unwind through it.
pub(super) unsafe extern "C-unwind" fn forward(
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
    g: usize,
    context: Context,
) -> usize {
    let arguments = [a, b, c, d, e, f];
    // SAFETY: a stub passes a `Call`, which is never freed. The original gets the arguments that
    // the caller set, and ignores those that it has no parameter for.
    unsafe {
        let call = &*context.pointer::<Call>();
        let was_owned = keeping_errno(|| call.before(arguments));
        let result = mem::transmute::<usize, Original>(call.original)(a, b, c, d, e, f, g);
        keeping_errno(|| call.after(arguments, result, was_owned));
        result
    }
}

fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: this is the thread's own `errno`.
    unsafe {
        let saved = *libc::__errno_location();
        let result = work();
        *libc::__errno_location() = saved;
        result
    }
}

impl Call {
    pub(super) fn new(account: &Account, import: &Import) -> Self {
        let is_needed = account.frees || !matches!(import.effect, Effect::SystemCall);
        let original = import.original().filter(|_| is_needed).unwrap_or(0);
        Self { owner: account.id(), frees: account.frees, effect: import.effect, original }
    }

    pub(super) fn exists(&self) -> bool {
        self.original != 0
    }

    /// Forgets the resource that the call releases. This must come before the call, because
    /// afterwards the same number or address may belong to someone else. Returns whether the
    /// resource was one of this library's mappings.
    ///
    /// # Safety
    /// The arguments must be valid for the call.
    unsafe fn before(&self, arguments: [usize; 6]) -> bool {
        let first = ptr::with_exposed_provenance_mut::<()>(arguments[0]);
        match self.effect {
            Effect::Closes(index) => descriptors::remove(arguments[index] as c_int),
            Effect::Wraps => descriptors::give_to_stream(arguments[0] as c_int),
            // SAFETY: the caller's promise.
            Effect::ClosesStream => descriptors::remove(unsafe { libc::fileno(first.cast()) }),
            Effect::ClosesFolder if !first.is_null() => {
                // SAFETY: the caller's promise.
                descriptors::remove(unsafe { libc::dirfd(first.cast()) });
            }
            Effect::Unmaps | Effect::Remaps => {
                return mappings::remove(arguments[0], arguments[1]) == self.owner;
            }
            Effect::Locks => descriptors::note_lock(arguments[0] as c_int),
            Effect::Control if matches!(arguments[1] as c_int, libc::F_SETLK | libc::F_SETLKW) => {
                descriptors::note_lock(arguments[0] as c_int);
            }
            // As the kernel does, this reads only the low half of the number.
            Effect::SystemCall => match c_long::from(arguments[0] as c_int) {
                libc::SYS_munmap | libc::SYS_mremap => {
                    _ = mappings::remove(arguments[1], arguments[2])
                }
                number if LENDING_CALLS.contains(&number) => {
                    // SAFETY: an account's ID is its address, and it is never freed.
                    let account = unsafe { &*ptr::with_exposed_provenance::<Account>(self.owner) };
                    account.has_lent_memory.store(true, Relaxed);
                }
                _ => {}
            },
            _ => {}
        }
        false
    }

    /// Records the resource that the call acquired.
    ///
    /// # Safety
    /// The call must have returned `result` for these arguments.
    unsafe fn after(&self, arguments: [usize; 6], result: usize, was_owned: bool) {
        let opened = |descriptor| descriptors::insert(descriptor, self.owner, self.frees);
        let opened_stream = |descriptor| descriptors::insert(descriptor, self.owner, false);
        let pointer = ptr::with_exposed_provenance_mut::<()>(result);
        let is_mapped = pointer.cast() != libc::MAP_FAILED;
        let flags = arguments[3] as c_int;
        match self.effect {
            Effect::Opens => opened(result as c_int),
            Effect::Control
                if matches!(arguments[1] as c_int, libc::F_DUPFD | libc::F_DUPFD_CLOEXEC) =>
            {
                opened(result as c_int);
            }
            Effect::OpensPair(index) if result as c_int == 0 => {
                // SAFETY: the call has just written them.
                let pair = unsafe { *ptr::with_exposed_provenance::<[c_int; 2]>(arguments[index]) };
                pair.into_iter().for_each(opened);
            }
            Effect::OpensStream if result != 0 => {
                // SAFETY: the stream is new.
                opened_stream(unsafe { libc::fileno(pointer.cast()) })
            }
            Effect::OpensFolder if result != 0 => {
                // SAFETY: the folder is new.
                opened_stream(unsafe { libc::dirfd(pointer.cast()) })
            }
            // A fixed mapping replaces part of another, whose owner keeps the addresses.
            Effect::Maps if is_mapped && flags & libc::MAP_FIXED == 0 => {
                mappings::insert(result, arguments[1], self.owner);
            }
            Effect::Remaps if was_owned && !is_mapped => {
                mappings::insert(arguments[0], arguments[1], self.owner);
            }
            Effect::Remaps if was_owned && flags & libc::MREMAP_FIXED == 0 => {
                mappings::insert(result, arguments[2], self.owner);
            }
            _ => {}
        }
    }
}
