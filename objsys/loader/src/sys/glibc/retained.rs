//! Replacements for the C library's functions that keep a pointer after they return.
//!
//! If the pointer points into the calling library, the C library is given a copy of the data,
//! provided that a copy behaves the same. Otherwise the library stays mapped, and the reason names
//! the function.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::ops::Range;
use std::ptr;
use std::sync::Arc;

use libc::FILE;

use super::fork::{ForkLock, Global};
use super::imports::owner;
use super::{dl, module, variables};
use crate::image::Image;

/// The functions of a stream from `fopencookie`.
#[derive(Clone, Copy)]
#[repr(C)]
struct StreamFunctions([usize; 4]);

mod c {
    use super::*;

    unsafe extern "C" {
        pub(super) fn fopencookie(
            _: *mut c_void,
            _: *const c_char,
            _: StreamFunctions,
        ) -> *mut FILE;
        pub(super) fn initstate(seed: c_uint, state: *mut c_char, size: usize) -> *mut c_char;
        pub(super) fn setstate(state: *mut c_char) -> *mut c_char;
        pub(super) fn mq_notify(queue: c_int, event: *const libc::sigevent) -> c_int;
    }
}

/// The replacement for the import `name`, if it has one.
pub(super) fn replacement(name: &str) -> Option<*const ()> {
    Some(match name {
        "putenv" => putenv as *const (),
        "openlog" => openlog as *const (),
        "setvbuf" => setvbuf as *const (),
        "setbuffer" => setbuffer as *const (),
        "setbuf" => setbuf as *const (),
        "fopencookie" => fopencookie as *const (),
        "fmemopen" => fmemopen as *const (),
        "open_memstream" => open_memstream as *const (),
        "open_wmemstream" => open_wmemstream as *const (),
        "fclose" => fclose as *const (),
        "initstate" => initstate as *const (),
        "setstate" => setstate as *const (),
        "sigaltstack" => sigaltstack as *const (),
        "pthread_attr_setstack" => set_thread_stack as *const (),
        "timer_create" => timer_create as *const (),
        "mq_notify" => mq_notify as *const (),
        _ => return None,
    })
}

struct Retained {
    /// The copies that `openlog` was given. They are never freed.
    log_names: BTreeSet<CString>,
    /// The open streams that use a library's functions or data, and what opened each.
    streams: BTreeMap<usize, (Arc<Image>, &'static str)>,
}

impl Global for Retained {
    fn instance() -> &'static ForkLock<Self> {
        static RETAINED: ForkLock<Retained> =
            ForkLock::new(Retained { log_names: BTreeSet::new(), streams: BTreeMap::new() });
        &RETAINED
    }
}

/// Keeps the library that contains `address` mapped for good, if there is one.
fn keep_mapped(address: usize, function: &str) {
    if let Some(image) = module::find(address) {
        let reason = || format!("it gave {function} a pointer to its own data, which is kept");
        image.tracking.retained.get_or_init(reason);
    }
}

/// A read-only string is copied. A writable one is not, because later writes to it must change the
/// environment. [`reason_to_stay`] checks whether such a string is still in the environment.
unsafe extern "C" fn putenv(entry: *mut c_char) -> c_int {
    if module::find(entry.addr()).is_some() && dl::is_read_only(entry.addr()) {
        // SAFETY: the caller passes a C string.
        let text = unsafe { CStr::from_ptr(entry) }.to_bytes();
        if let Some(equals) = text.iter().position(|&byte| byte == b'=')
            && let Ok(name) = CString::new(&text[..equals])
        {
            // SAFETY: both are C strings, and the caller may change the environment.
            return unsafe { libc::setenv(name.as_ptr(), entry.add(equals + 1), 1) };
        }
    }
    // SAFETY: the caller's own argument.
    unsafe { libc::putenv(entry) }
}

unsafe extern "C" fn openlog(mut name: *const c_char, options: c_int, facility: c_int) {
    if !name.is_null() {
        // SAFETY: the caller passes null or a C string.
        let text = unsafe { CStr::from_ptr(name) };
        let mut retained = Retained::lock();
        retained.log_names.insert(text.to_owned());
        name = retained.log_names.get(text).map_or(name, |copy| copy.as_ptr());
    }
    // SAFETY: the caller's own arguments, or a copy that lasts.
    unsafe { libc::openlog(name, options, facility) }
}

/// If the buffer lies in a library, it is ignored, and the stream allocates its own.
unsafe extern "C" fn setvbuf(
    stream: *mut FILE,
    buffer: *mut c_char,
    mode: c_int,
    size: usize,
) -> c_int {
    let buffer = if module::find(buffer.addr()).is_some() { ptr::null_mut() } else { buffer };
    // SAFETY: the caller's own arguments, or no buffer.
    unsafe { libc::setvbuf(stream, buffer, mode, size) }
}

unsafe extern "C" fn setbuffer(stream: *mut FILE, buffer: *mut c_char, size: usize) {
    let mode = if buffer.is_null() { libc::_IONBF } else { libc::_IOFBF };
    // SAFETY: this is how `setbuffer` is defined.
    unsafe { setvbuf(stream, buffer, mode, size) };
}

unsafe extern "C" fn setbuf(stream: *mut FILE, buffer: *mut c_char) {
    // SAFETY: this is how `setbuf` is defined.
    unsafe { setbuffer(stream, buffer, libc::BUFSIZ as usize) };
}

/// Records that `stream` uses `addresses` until it is closed. `exit` flushes every open stream.
fn note_stream(stream: *mut FILE, addresses: &[usize], function: &'static str) -> *mut FILE {
    if !stream.is_null()
        && let Some(image) = addresses.iter().copied().find_map(module::find)
    {
        Retained::lock().streams.insert(stream.addr(), (image, function));
    }
    stream
}

unsafe extern "C" fn fopencookie(
    cookie: *mut c_void,
    mode: *const c_char,
    functions: StreamFunctions,
) -> *mut FILE {
    // SAFETY: the caller's own arguments.
    let stream = unsafe { c::fopencookie(cookie, mode, functions) };
    let [read, write, seek, close] = functions.0;
    note_stream(stream, &[read, write, seek, close, cookie.addr()], "fopencookie")
}

unsafe extern "C" fn fmemopen(buffer: *mut c_void, size: usize, mode: *const c_char) -> *mut FILE {
    // SAFETY: the caller's own arguments.
    note_stream(unsafe { libc::fmemopen(buffer, size, mode) }, &[buffer.addr()], "fmemopen")
}

unsafe extern "C" fn open_memstream(text: *mut *mut c_char, size: *mut usize) -> *mut FILE {
    // SAFETY: the caller's own arguments.
    let stream = unsafe { libc::open_memstream(text, size) };
    note_stream(stream, &[text.addr(), size.addr()], "open_memstream")
}

unsafe extern "C" fn open_wmemstream(text: *mut *mut libc::wchar_t, size: *mut usize) -> *mut FILE {
    // SAFETY: the caller's own arguments.
    let stream = unsafe { libc::open_wmemstream(text, size) };
    note_stream(stream, &[text.addr(), size.addr()], "open_wmemstream")
}

/// `fclose` is a cancellation point, so it may unwind.
unsafe extern "C-unwind" fn fclose(stream: *mut FILE) -> c_int {
    unsafe extern "C-unwind" {
        #[link_name = "fclose"]
        fn original(stream: *mut FILE) -> c_int;
    }
    #[inline(never)]
    fn forget(stream: usize) {
        Retained::lock().streams.remove(&stream);
    }

    // The stream is forgotten first, because another stream may get its address as soon as it is
    // closed.
    forget(stream.addr());
    // SAFETY: the caller's own argument.
    unsafe { original(stream) }
}

unsafe extern "C" fn initstate(seed: c_uint, state: *mut c_char, size: usize) -> *mut c_char {
    keep_mapped(state.addr(), "initstate");
    // SAFETY: the caller's own arguments.
    unsafe { c::initstate(seed, state, size) }
}

unsafe extern "C" fn setstate(state: *mut c_char) -> *mut c_char {
    keep_mapped(state.addr(), "setstate");
    // SAFETY: the caller's own argument.
    unsafe { c::setstate(state) }
}

unsafe extern "C" fn sigaltstack(new: *const libc::stack_t, old: *mut libc::stack_t) -> c_int {
    // SAFETY: the caller passes null or a stack.
    if let Some(stack) = unsafe { new.as_ref() }
        && stack.ss_flags & libc::SS_DISABLE == 0
    {
        keep_mapped(stack.ss_sp.addr(), "sigaltstack");
        if let Some(image) = owner([stack.ss_sp.addr(), new.addr()]) {
            image.tracking.set_signal_stack.get_or_init(|| ());
        }
    }
    // SAFETY: the caller's own arguments.
    unsafe { libc::sigaltstack(new, old) }
}

/// A stack inside a library keeps the library mapped, because a thread still uses its stack after
/// it has released its hold.
unsafe extern "C" fn set_thread_stack(
    attributes: *mut libc::pthread_attr_t,
    stack: *mut c_void,
    size: usize,
) -> c_int {
    keep_mapped(stack.addr(), "pthread_attr_setstack");
    // SAFETY: the caller's own arguments.
    unsafe { libc::pthread_attr_setstack(attributes, stack, size) }
}

/// Notes a request to run a library's function on a thread that the C library starts.
///
/// # Safety
/// `event` is null or valid.
#[inline(always)]
unsafe fn note_notification(event: *const libc::sigevent, function: &'static str) {
    /// The start of a `sigevent` whose kind is `SIGEV_THREAD`.
    #[repr(C)]
    struct OnThread {
        value: usize,
        signal: c_int,
        kind: c_int,
        function: usize,
    }

    // SAFETY: the caller's promise. The other fields are read only if the kind says they are set.
    let addresses = unsafe {
        if event.is_null() || (*event).sigev_notify != libc::SIGEV_THREAD {
            return;
        }
        let event = event.cast::<OnThread>();
        [(*event).function, (*event).value]
    };
    if let Some(image) = owner(addresses) {
        image.tracking.untracked_threads.get_or_init(|| function);
    }
}

unsafe extern "C" fn timer_create(
    clock: libc::clockid_t,
    event: *mut libc::sigevent,
    timer: *mut libc::timer_t,
) -> c_int {
    // SAFETY: the caller's own arguments.
    unsafe {
        note_notification(event, "timer_create");
        libc::timer_create(clock, event, timer)
    }
}

unsafe extern "C" fn mq_notify(queue: c_int, event: *const libc::sigevent) -> c_int {
    // SAFETY: the caller's own arguments.
    unsafe {
        note_notification(event, "mq_notify");
        c::mq_notify(queue, event)
    }
}

/// Why the C library could still use the library at `extent`, if it could.
pub(super) fn reason_to_stay(
    image: &Image,
    extent: &Range<usize>,
    may_set_environment: bool,
) -> Option<String> {
    if let Some(reason) = image.tracking.retained.get() {
        return Some(reason.clone());
    }
    let is_own = |(owner, _): &&(Arc<Image>, _)| ptr::eq(&**owner, image);
    if let Some((_, function)) = Retained::lock().streams.values().find(is_own) {
        return Some(format!("it left a stream from {function} open"));
    }
    let (_, name) =
        variables::pointers(may_set_environment).into_iter().find(|(it, _)| extent.contains(it))?;
    Some(format!("it left {name} pointing into it"))
}
