//! Replacements for the C library's functions for threads and destructors. A loaded library's
//! imports are bound to these.
//!
//! Each replacement finds the calling library from the addresses in its arguments, and records
//! anything that could outlive that library. A call that belongs to no loaded library goes straight
//! to the C library.

use std::ffi::{c_int, c_void};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{mem, ptr};

use super::process;
use super::thread::{self, Attributes, Destructor, Id, Key, Start};
use super::{locals, module, paths, retained, signals};
use crate::image::{HoldKind, Image};
use crate::sys::unix;

/// The address to bind the import `name` to, if it is one of those replaced.
pub(super) fn replacement(name: &str) -> Option<usize> {
    let function = match name {
        "__cxa_thread_atexit_impl" | "__cxa_thread_atexit" => at_thread_exit as *const (),
        "__cxa_atexit" => at_exit as *const (),
        "pthread_create" => create_thread as *const (),
        "pthread_key_create" | "__pthread_key_create" => create_key as *const (),
        "pthread_key_delete" | "tss_delete" => delete_key as *const (),
        "pthread_setspecific" => set_key as *const (),
        "tss_create" => create_c11_key as *const (),
        "tss_set" => set_c11_key as *const (),
        _ => [signals::replacement, retained::replacement, paths::replacement]
            .iter()
            .find_map(|find| find(name))?,
    };
    Some(function.expose_provenance())
}

/// Finds the library that a call belongs to: the first one that contains one of `addresses`, or
/// else the one that called the replacement. The second case needs a stack walk, which is why this
/// is inlined. It is for calls such as `pthread_key_create(&local, free)`, whose arguments point
/// into no library.
#[inline(always)]
pub(super) fn owner(addresses: [usize; 2]) -> Option<Arc<Image>> {
    match addresses.into_iter().find_map(module::find) {
        None => thread::return_addresses().into_iter().find_map(module::find),
        found => found,
    }
}

unsafe extern "C" fn at_thread_exit(
    destructor: Destructor,
    value: *mut c_void,
    dso: *mut c_void,
) -> c_int {
    let Some(image) = owner([dso.addr(), destructor as usize]) else {
        // SAFETY: the caller's own arguments.
        return unsafe { thread::at_thread_exit(destructor, value, dso) };
    };
    locals::add_variable(image, destructor, value);
    0
}

#[inline(always)]
unsafe extern "C" fn create_key(key: *mut Key, destructor: Option<Destructor>) -> c_int {
    let image = owner([destructor.map_or(0, |destructor| destructor as usize), key.addr()]);
    // SAFETY: the caller's own arguments, or no destructor.
    let status = unsafe { thread::create_key(key, destructor.filter(|_| image.is_none())) };
    if status == 0
        && let Some(image) = image
    {
        // SAFETY: the key was just written there.
        locals::add_key(image, unsafe { *key }, destructor);
    }
    status
}

unsafe extern "C" fn set_key(key: Key, value: *mut c_void) -> c_int {
    // SAFETY: the caller's own arguments.
    let status = unsafe { thread::set_key(key, value) };
    if status == 0 {
        locals::set_key(key, value);
    }
    status
}

unsafe extern "C" fn delete_key(key: Key) -> c_int {
    locals::remove_key(key);
    // SAFETY: the caller's own argument.
    unsafe { thread::delete_key(key) }
}

/// In glibc, C11's keys are pthread keys with other status codes.
fn c11_status(status: c_int) -> c_int {
    const THRD_ERROR: c_int = 2;
    if status == 0 { 0 } else { THRD_ERROR }
}

unsafe extern "C" fn create_c11_key(key: *mut Key, destructor: Option<Destructor>) -> c_int {
    // SAFETY: the caller's own arguments.
    c11_status(unsafe { create_key(key, destructor) })
}

unsafe extern "C" fn set_c11_key(key: Key, value: *mut c_void) -> c_int {
    // SAFETY: the caller's own arguments.
    c11_status(unsafe { set_key(key, value) })
}

struct NewThread {
    start: Start,
    argument: *mut c_void,
    /// Dropped when the thread ends.
    token: Box<dyn Send>,
}

pub(super) unsafe extern "C" fn create_thread(
    id: *mut Id,
    attributes: *const Attributes,
    start: Start,
    argument: *mut c_void,
) -> c_int {
    let Some(image) = owner([start as usize, argument.addr()]) else {
        // SAFETY: the caller's own arguments.
        return unsafe { thread::create(id, attributes, start, argument) };
    };
    // Inside `dlclose` it is too late to keep the code mapped for a new thread.
    let Some(hold) = image.hold(HoldKind::Thread) else {
        return thread::EAGAIN;
    };
    // SAFETY: the caller's own arguments.
    unsafe { start_thread(id, attributes, start, argument, Box::new(hold)) }
}

/// `pthread_create`, for a thread that drops `token` when it ends.
pub(super) unsafe fn start_thread(
    id: *mut Id,
    attributes: *const Attributes,
    start: Start,
    argument: *mut c_void,
    token: Box<dyn Send>,
) -> c_int {
    let new = Box::into_raw(Box::new(NewThread { start, argument, token }));
    // SAFETY: the caller's own arguments, but for `run_thread` and the box that it expects.
    let status = unsafe { thread::create(id, attributes, run_thread, new.cast()) };
    if status != 0 {
        // SAFETY: no thread was started, so the box is still ours.
        drop(unsafe { Box::from_raw(new) });
    }
    status
}

unsafe extern "C-unwind" fn run_thread(new: *mut c_void) -> *mut c_void {
    // `pthread_exit` unwinds through `run_thread`, whose frame must then have nothing to drop. So
    // the values with destructors live only in this inner function.
    fn settle(new: NewThread) -> (Start, *mut c_void) {
        locals::drop_at_thread_exit(new.token);
        (new.start, new.argument)
    }

    // SAFETY: `start_thread` gave this thread the box.
    let (start, argument) = settle(*unsafe { Box::from_raw(new.cast::<NewThread>()) });
    // SAFETY: the library asked for this call, and the token keeps it mapped.
    unsafe { start(argument) }
}

/// Arranges for `is_exiting` to turn true before `exit` reaches any library's `.fini_array`.
pub(super) fn watch_for_exit() {
    static WATCHING: AtomicBool = AtomicBool::new(false);
    if !WATCHING.swap(true, Relaxed) {
        unix::process::watch_for_exit();
    }
}

struct ExitHandler {
    image: Arc<Image>,
    destructor: Destructor,
    value: *mut c_void,
}

/// Wraps a library's exit handler. `exit` runs handlers without taking any lock, so an unwrapped
/// handler would race with `dlclose`.
unsafe extern "C" fn at_exit(
    destructor: Destructor,
    value: *mut c_void,
    dso: *mut c_void,
) -> c_int {
    let Some(image) = owner([dso.addr(), destructor as usize]) else {
        // SAFETY: the caller's own arguments.
        return unsafe { process::at_exit_or_close(destructor, value, dso) };
    };
    let handler = Box::into_raw(Box::new(ExitHandler { image, destructor, value }));
    // SAFETY: `run_exit_handler` expects this box, and is called at most once with it.
    unsafe { process::at_exit_or_close(run_exit_handler, handler.cast(), dso) }
}

unsafe extern "C" fn run_exit_handler(handler: *mut c_void) {
    // SAFETY: `at_exit` made the box for this call.
    let handler = unsafe { Box::from_raw(handler.cast::<ExitHandler>()) };
    if !module::closing().is_some_and(|closing| ptr::eq(&*closing, &*handler.image)) {
        // If another thread is closing the library, it is too late for this handler.
        let Some(hold) = handler.image.hold(HoldKind::Destructor) else {
            return;
        };
        unix::process::note_exit();
        mem::forget(hold);
    }
    // SAFETY: the library asked for this call. Either a hold keeps the library mapped, or this
    // thread is closing it and has not unmapped it yet.
    unsafe { (handler.destructor)(handler.value) };
}
