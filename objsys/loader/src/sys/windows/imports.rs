//! What a loaded library gets in place of Windows's functions for threads, thread-locals and
//! handlers.
//!
//! Each records what would outlive the calling library. A call that belongs to no loaded library
//! passes through.

use std::ffi::{CStr, c_void};
use std::ptr;
use std::sync::Arc;

use windows_sys::Win32::Foundation::{
    ERROR_DLL_INIT_FAILED, FARPROC, GetLastError, HANDLE, HMODULE, SetLastError,
};
use windows_sys::Win32::Security::SECURITY_ATTRIBUTES;
use windows_sys::Win32::System::Console::{PHANDLER_ROUTINE, SetConsoleCtrlHandler};
use windows_sys::Win32::System::Diagnostics::Debug::{
    AddVectoredExceptionHandler, LPTOP_LEVEL_EXCEPTION_FILTER, PVECTORED_EXCEPTION_HANDLER,
    RtlCaptureStackBackTrace, SetUnhandledExceptionFilter,
};
use windows_sys::Win32::System::LibraryLoader::GetProcAddress;
use windows_sys::Win32::System::Threading::{
    CreateThread, FLS_OUT_OF_INDEXES, FlsAlloc, IsThreadAFiber, TLS_OUT_OF_INDEXES, TlsAlloc,
};
use windows_sys::core::BOOL;

use super::slots::{Destructor, Slot};
use super::{directory, locals};
use crate::image::{Hold, HoldKind, Image};

/// A thread's first function.
type Start = unsafe extern "system" fn(*mut c_void) -> u32;

/// The address to bind the import `name` to, if it is one of those replaced.
pub(super) fn replacement(name: &str) -> Option<usize> {
    let function = match name {
        "CreateThread" => create_thread as *const (),
        "_beginthreadex" => begin_thread as *const (),
        "TlsAlloc" => allocate_thread_slot as *const (),
        "TlsSetValue" => set_thread_slot as *const (),
        "TlsFree" => free_thread_slot as *const (),
        "FlsAlloc" => allocate_fiber_slot as *const (),
        "FlsSetValue" => set_fiber_slot as *const (),
        "FlsFree" => free_fiber_slot as *const (),
        "AddVectoredExceptionHandler" => add_exception_handler as *const (),
        "SetUnhandledExceptionFilter" => set_exception_filter as *const (),
        "SetConsoleCtrlHandler" => set_console_handler as *const (),
        "GetProcAddress" => find_function as *const (),
        _ => return None,
    };
    Some(function.expose_provenance())
}

/// The nearest library on this thread's stack.
fn caller() -> Option<Arc<Image>> {
    let mut frames = [ptr::null_mut(); 8];
    // SAFETY: `frames` has room for this many.
    unsafe {
        RtlCaptureStackBackTrace(0, frames.len() as u32, frames.as_mut_ptr(), ptr::null_mut())
    };
    frames.into_iter().find_map(|frame| directory::find(frame.addr()))
}

/// Runs `work`, and leaves what `GetLastError` returns as it was.
fn keeping_last_error<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: neither has preconditions.
    unsafe {
        let error = GetLastError();
        let result = work();
        SetLastError(error);
        result
    }
}

/// Microsoft's static C runtime finds the functions for fiber slots in this way.
unsafe extern "system" fn find_function(module: HMODULE, name: *const u8) -> *const c_void {
    // SAFETY: the caller's own arguments.
    let found: FARPROC = unsafe { GetProcAddress(module, name) };
    let Some(found) = found else { return ptr::null() };
    // SAFETY: anything but a small number is a C string, since Windows has just found that name.
    let name =
        (name.addr() > usize::from(u16::MAX)).then(|| unsafe { CStr::from_ptr(name.cast()) });
    let replaced = name.and_then(|name| replacement(name.to_str().ok()?));
    replaced.map_or(found as *const c_void, ptr::with_exposed_provenance)
}

struct NewThread {
    start: Start,
    argument: *mut c_void,
    hold: Hold,
}

/// Has `create` start a thread that keeps its library mapped until it ends.
fn start_thread(
    start: Start,
    argument: *mut c_void,
    create: impl FnOnce(Start, *mut c_void) -> HANDLE,
) -> HANDLE {
    let Some(image) = directory::find(start as usize).or_else(caller) else {
        return create(start, argument);
    };
    // Once the library is being closed, it is too late to keep the code mapped for a new thread.
    let Some(hold) = image.hold(HoldKind::Thread) else {
        // SAFETY: it has no preconditions.
        unsafe { SetLastError(ERROR_DLL_INIT_FAILED) };
        return ptr::null_mut();
    };
    let new = Box::into_raw(Box::new(NewThread { start, argument, hold }));
    let thread = create(run_thread, new.cast());
    if thread.is_null() {
        // SAFETY: no thread was started, so the box is still ours.
        keeping_last_error(|| drop(unsafe { Box::from_raw(new) }));
    }
    thread
}

unsafe extern "system" fn run_thread(new: *mut c_void) -> u32 {
    // SAFETY: `start_thread` gave this thread the box.
    let NewThread { start, argument, hold } = *unsafe { Box::from_raw(new.cast::<NewThread>()) };
    // Not in this frame, to which a thread that calls `ExitThread` never returns.
    hold.release_at_thread_exit();
    // SAFETY: the library asked for this call, and the hold keeps it mapped.
    unsafe { start(argument) }
}

unsafe extern "system" fn create_thread(
    security: *const SECURITY_ATTRIBUTES,
    stack: usize,
    start: Start,
    argument: *mut c_void,
    flags: u32,
    id: *mut u32,
) -> HANDLE {
    // SAFETY: the caller's own arguments, or a function with the argument that it expects.
    start_thread(start, argument, |start, argument| unsafe {
        CreateThread(security, stack, Some(start), argument, flags, id)
    })
}

unsafe extern "C" fn begin_thread(
    security: *mut c_void,
    stack: u32,
    start: Start,
    argument: *mut c_void,
    flags: u32,
    id: *mut u32,
) -> HANDLE {
    unsafe extern "C" {
        fn _beginthreadex(
            security: *mut c_void,
            stack: u32,
            start: Start,
            argument: *mut c_void,
            flags: u32,
            id: *mut u32,
        ) -> HANDLE;
    }
    // SAFETY: as in `create_thread`. If the library has another C runtime than the host, that one
    // sets itself up when the thread first uses it.
    start_thread(start, argument, |start, argument| unsafe {
        _beginthreadex(security, stack, start, argument, flags, id)
    })
}

extern "system" fn allocate_thread_slot() -> u32 {
    // SAFETY: it has no preconditions.
    let index = unsafe { TlsAlloc() };
    if index != TLS_OUT_OF_INDEXES {
        keeping_last_error(|| {
            caller().map(|image| locals::add_slot(image, Slot::Thread(index), None))
        });
    }
    index
}

/// Windows never learns of a library's destructor, so it cannot call it once the library is gone.
unsafe extern "system" fn allocate_fiber_slot(destructor: Option<Destructor>) -> u32 {
    let image = keeping_last_error(|| {
        destructor.and_then(|it| directory::find(it as usize)).or_else(caller)
    });
    // SAFETY: the caller's own argument, or no destructor.
    let index = unsafe { FlsAlloc(destructor.filter(|_| image.is_none())) };
    if index != FLS_OUT_OF_INDEXES {
        keeping_last_error(|| {
            image.map(|image| locals::add_slot(image, Slot::Fiber(index), destructor))
        });
    }
    index
}

unsafe extern "system" fn set_thread_slot(index: u32, value: *const c_void) -> BOOL {
    // SAFETY: the caller's own arguments.
    unsafe { set_slot(Slot::Thread(index), value, true) }
}

/// A fiber may move to another thread, or be deleted unseen, so its values are not recorded.
unsafe extern "system" fn set_fiber_slot(index: u32, value: *const c_void) -> BOOL {
    // SAFETY: the caller's own arguments.
    unsafe { set_slot(Slot::Fiber(index), value, IsThreadAFiber() == 0) }
}

unsafe fn set_slot(slot: Slot, value: *const c_void, is_of_thread: bool) -> BOOL {
    let value = value.expose_provenance();
    // SAFETY: the slot's owner has asked for this.
    let is_set = unsafe { slot.set(value) };
    if is_set {
        keeping_last_error(|| locals::record(slot, if is_of_thread { value } else { 0 }));
    }
    is_set.into()
}

unsafe extern "system" fn free_thread_slot(index: u32) -> BOOL {
    // SAFETY: the caller's own argument.
    unsafe { locals::free_slot(Slot::Thread(index)).into() }
}

unsafe extern "system" fn free_fiber_slot(index: u32) -> BOOL {
    // SAFETY: the caller's own argument.
    unsafe { locals::free_slot(Slot::Fiber(index)).into() }
}

/// Keeps the library that has `handler` mapped for good. To remove a handler is not enough, since
/// Windows does not wait for a call to it that is under way.
fn keep_for(handler: Option<usize>, function: &'static str) {
    if let Some(image) = handler.and_then(directory::find) {
        image.tracking.handler.get_or_init(|| function);
    }
}

unsafe extern "system" fn add_exception_handler(
    first: u32,
    handler: PVECTORED_EXCEPTION_HANDLER,
) -> *mut c_void {
    keep_for(handler.map(|it| it as usize), "AddVectoredExceptionHandler");
    // SAFETY: the caller's own arguments.
    unsafe { AddVectoredExceptionHandler(first, handler) }
}

unsafe extern "system" fn set_exception_filter(
    filter: LPTOP_LEVEL_EXCEPTION_FILTER,
) -> LPTOP_LEVEL_EXCEPTION_FILTER {
    keep_for(filter.map(|it| it as usize), "SetUnhandledExceptionFilter");
    // SAFETY: the caller's own argument.
    unsafe { SetUnhandledExceptionFilter(filter) }
}

unsafe extern "system" fn set_console_handler(handler: PHANDLER_ROUTINE, add: BOOL) -> BOOL {
    keep_for(handler.map(|it| it as usize), "SetConsoleCtrlHandler");
    // SAFETY: the caller's own arguments.
    unsafe { SetConsoleCtrlHandler(handler, add) }
}
