//! Replacements for the functions that a library imports to start threads, keep thread-locals and
//! install handlers.
//!
//! Each replacement calls the real function, and records whatever could outlive the library. If the
//! call cannot be traced to a library that objsys loaded, nothing is recorded.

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
use windows_sys::Win32::System::LibraryLoader::{
    DisableThreadLibraryCalls, GET_MODULE_HANDLE_EX_FLAG_PIN, GetModuleHandleExA,
    GetModuleHandleExW, GetProcAddress,
};
use windows_sys::Win32::System::Threading::{
    CreateThread, FLS_OUT_OF_INDEXES, FlsAlloc, IsThreadAFiber, TLS_OUT_OF_INDEXES, TlsAlloc,
};
use windows_sys::core::BOOL;

use super::slots::{Destructor, Slot};
use super::{directory, locals};
use crate::image::{Hold, HoldKind, Image};
use crate::pe;

/// A thread's first function.
type Start = unsafe extern "system" fn(*mut c_void) -> u32;

/// The address to bind the import `name` to, if it is one of those replaced.
pub(super) fn replacement(name: &str) -> Option<usize> {
    let function = match name {
        "CreateThread" => create_thread as *const (),
        "_beginthreadex" => begin_thread as *const (),
        "TlsAlloc" => allocate_thread_slot as *const (),
        "TlsGetValue" => get_thread_slot as *const (),
        "TlsGetValue2" => get_thread_slot_quietly as *const (),
        "TlsSetValue" => set_thread_slot as *const (),
        "TlsFree" => free_thread_slot as *const (),
        "FlsAlloc" => allocate_fiber_slot as *const (),
        "FlsGetValue" => get_fiber_slot as *const (),
        "FlsGetValue2" => get_fiber_slot_quietly as *const (),
        "FlsSetValue" => set_fiber_slot as *const (),
        "FlsFree" => free_fiber_slot as *const (),
        "AddVectoredExceptionHandler" => add_exception_handler as *const (),
        "SetUnhandledExceptionFilter" => set_exception_filter as *const (),
        "SetConsoleCtrlHandler" => set_console_handler as *const (),
        "DisableThreadLibraryCalls" => ignore_threads as *const (),
        "GetModuleHandleExA" => get_module::<false> as *const (),
        "GetModuleHandleExW" => get_module::<true> as *const (),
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

/// Replaces `GetProcAddress`, so that a function which is looked up by name is replaced too.
/// Microsoft's static C runtime looks up the functions for fiber slots in this way.
unsafe extern "system" fn find_function(module: HMODULE, name: *const u8) -> *const c_void {
    // SAFETY: the caller's own arguments.
    let found: FARPROC = unsafe { GetProcAddress(module, name) };
    let Some(found) = found else { return ptr::null() };
    // SAFETY: anything but a small number is a C string, since Windows has just found that name.
    let name =
        (name.addr() > usize::from(u16::MAX)).then(|| unsafe { CStr::from_ptr(name.cast()) });
    let name = name.and_then(|name| name.to_str().ok());
    if let Some(hazard) = name.and_then(pe::hazard_of_import)
        && let Some(image) = caller()
    {
        image.tracking.add_hazard(hazard);
    }
    name.and_then(replacement).map_or(found as *const c_void, ptr::with_exposed_provenance)
}

struct NewThread {
    start: Start,
    argument: *mut c_void,
    image: Arc<Image>,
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
    let new = Box::into_raw(Box::new(NewThread { start, argument, image, hold }));
    let thread = create(run_thread, new.cast());
    if thread.is_null() {
        // SAFETY: no thread was started, so the box is still ours.
        keeping_last_error(|| drop(unsafe { Box::from_raw(new) }));
    }
    thread
}

unsafe extern "system" fn run_thread(new: *mut c_void) -> u32 {
    // SAFETY: `start_thread` gave this thread the box.
    let NewThread { start, argument, image, hold } =
        *unsafe { Box::from_raw(new.cast::<NewThread>()) };
    // If a constructor started this thread and the library then failed to start, Windows has unmapped
    // the library in spite of the hold.
    if !*image.tracking.has_started.wait() {
        return ERROR_DLL_INIT_FAILED;
    }
    drop(image);
    // The hold cannot stay in this frame, since a thread that calls `ExitThread` never returns here.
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

/// The library's destructor is recorded and not given to Windows, which could otherwise call it
/// after the library is gone.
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

extern "system" fn get_thread_slot(index: u32) -> *const c_void {
    get_slot(Slot::Thread(index))
}

extern "system" fn get_fiber_slot(index: u32) -> *const c_void {
    get_slot(Slot::Fiber(index))
}

/// Windows 11 has variants of the two functions above that leave the last error alone.
extern "system" fn get_thread_slot_quietly(index: u32) -> *const c_void {
    keeping_last_error(|| get_thread_slot(index))
}

extern "system" fn get_fiber_slot_quietly(index: u32) -> *const c_void {
    keeping_last_error(|| get_fiber_slot(index))
}

fn get_slot(slot: Slot) -> *const c_void {
    locals::clear_if_stale(slot);
    ptr::with_exposed_provenance(slot.get())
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

/// # Safety
/// The slot's owner must have asked for this value.
unsafe fn set_slot(slot: Slot, value: *const c_void, is_of_thread: bool) -> BOOL {
    let value = value.expose_provenance();
    keeping_last_error(|| locals::clear_if_stale(slot));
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

unsafe extern "system" fn ignore_threads(module: HMODULE) -> BOOL {
    let image = directory::find(module.addr());
    let Some(listeners) = image.as_ref().and_then(|it| it.tracking.listeners.get()) else {
        // SAFETY: the caller's own argument.
        return unsafe { DisableThreadLibraryCalls(module) };
    };
    listeners.ignore_threads();
    true.into()
}

/// A library that pins itself expects to be called after it has retired. So its thread-locals must
/// be left alone, and objsys has to know of the pin before it tries to close the library.
unsafe extern "system" fn get_module<const IS_WIDE: bool>(
    flags: u32,
    name: *const c_void,
    module: *mut HMODULE,
) -> BOOL {
    // SAFETY: the caller's own arguments. If the call succeeds, it has written to `module`.
    unsafe {
        let is_found = match IS_WIDE {
            true => GetModuleHandleExW(flags, name.cast(), module),
            false => GetModuleHandleExA(flags, name.cast(), module),
        };
        if is_found != 0
            && flags & GET_MODULE_HANDLE_EX_FLAG_PIN != 0
            && let Some(image) = directory::find((*module).addr())
        {
            image.reason_to_stay.get_or_init(|| "it is pinned by GetModuleHandleEx".into());
        }
        is_found
    }
}

/// Keeps the library that has `handler` mapped for good. To remove a handler is not enough, since
/// Windows does not wait for a call to it that is under way.
fn keep_for(handler: Option<usize>, function: &str) {
    if let Some(image) = handler.and_then(directory::find) {
        image.reason_to_stay.get_or_init(|| format!("it installed a handler with {function}"));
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
