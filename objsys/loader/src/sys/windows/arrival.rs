//! Edits a library after Windows has mapped and bound it, and before any of its code runs.
//!
//! Windows announces that moment to a function that is registered with
//! `LdrRegisterDllNotification`. It does not promise that the imports are bound by then. So the
//! edits are checked after the load, and a library that lacks one stays mapped.

use std::cell::Cell;
use std::ffi::c_void;
use std::ops::Range;
use std::os::windows::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::{io, mem, ptr, slice};

use windows_sys::Win32::Foundation::UNICODE_STRING;
use windows_sys::Win32::System::Memory::{
    MEMORY_BASIC_INFORMATION, PAGE_EXECUTE, PAGE_EXECUTE_READ, PAGE_EXECUTE_READWRITE,
    PAGE_EXECUTE_WRITECOPY, PAGE_READWRITE, VirtualProtect, VirtualQuery,
};

use super::dll::Handle;
use super::events::{self, Callback, Entry, Listeners};
use super::process::{read_word, this_thread};
use super::{directory, imports};
use crate::image::Image;
use crate::pe::Pe;

const LOADED: u32 = 1;
const WORD: usize = size_of::<usize>();

/// `LDR_DLL_LOADED_NOTIFICATION_DATA`.
#[repr(C)]
struct Notice {
    flags: u32,
    path: *const UNICODE_STRING,
    file_name: *const UNICODE_STRING,
    base: *mut c_void,
    size: u32,
}

type Notify = unsafe extern "system" fn(u32, *const Notice, *mut c_void);
type Register = unsafe extern "system" fn(u32, Notify, *mut c_void, *mut *mut c_void) -> i32;
type Unregister = unsafe extern "system" fn(*mut c_void) -> i32;

/// What to change in one library. Its addresses are relative to where the library is mapped.
pub(super) struct Edits {
    /// The address of each word to overwrite, with its new value.
    words: Vec<(usize, usize)>,
    /// The addresses of its list of TLS callbacks.
    callbacks: Range<usize>,
    entry: Option<usize>,
}

impl Edits {
    pub(super) fn plan(pe: &Pe, callbacks: Range<u32>) -> Self {
        let imports = pe.dependencies.iter().flat_map(|it| &it.imports);
        let replace =
            |&(name, word): &(&str, u32)| Some((word as usize, imports::replacement(name)?));
        let mut words: Vec<_> = imports.filter_map(replace).collect();
        let callbacks = callbacks.start as usize..callbacks.end as usize;
        // The list of callbacks is cut down to `on_callback`, which calls the original ones.
        let list = [events::on_callback as Callback as usize, 0];
        words.extend(callbacks.clone().step_by(WORD).zip(list));
        Self { words, callbacks, entry: pe.entry().map(|it| it as usize) }
    }

    /// # Safety
    /// The library that these were planned for must be mapped at `extent`, and not have run.
    unsafe fn apply(&self, image: &Arc<Image>, extent: Range<usize>) {
        let base = extent.start;
        let code = ptr::with_exposed_provenance::<()>;
        let callbacks =
            self.callbacks.clone().step_by(WORD).filter_map(|word| read_word(base + word));
        // SAFETY: the file's checks showed that each of these addresses is in the library's code.
        let listeners = unsafe {
            Listeners::new(
                base,
                callbacks.map(|it| mem::transmute::<*const (), Callback>(code(it))).collect(),
                self.entry.map(|it| mem::transmute::<*const (), Entry>(code(base + it))),
            )
        };
        image.tracking.listeners.get_or_init(|| listeners);
        image.tracking.extent.get_or_init(|| extent.clone());
        directory::add(image, extent);
        // Stop at the first failure. Otherwise the list of callbacks could be cut short without
        // `on_callback` having been put at its start.
        // SAFETY: the caller's promise. Each replacement does the job of what it replaces.
        let _ = self.words.iter().all(|&(word, value)| unsafe { overwrite(base + word, value) });
        if self.callbacks.is_empty() {
            // SAFETY: the caller's promise.
            unsafe { replace_entry(base, self.entry.map_or(0, |it| base + it)) };
        }
    }

    /// Whether the library that is mapped at `base` has all of the edits.
    pub(super) fn are_in(&self, base: usize) -> bool {
        self.words.iter().all(|&(word, value)| read_word(base + word) == Some(value))
    }
}

/// Has Windows call [`events::on_entry`] in place of `entry`, for the library at `base`.
///
/// Windows keeps the entry point in its own record of the library, in a field that its headers call
/// reserved. So this changes nothing unless that field and the one before it have the expected values.
///
/// # Safety
/// The library must be in the middle of being loaded by this thread.
unsafe fn replace_entry(base: usize, entry: usize) {
    /// The start of `LDR_DATA_TABLE_ENTRY`.
    #[repr(C)]
    struct Record {
        links: [usize; 6],
        base: usize,
        entry: usize,
    }
    windows_link::link!("ntdll.dll" "system"
        fn LdrFindEntryForAddress(address: *const c_void, record: *mut *mut Record) -> i32);

    let mut record = ptr::null_mut();
    // SAFETY: the record lives while the library is loaded, and its documented part is larger than
    // `Record`. No other thread reads the entry point before the library has started.
    unsafe {
        if LdrFindEntryForAddress(ptr::without_provenance(base), &mut record) == 0
            && ((*record).base, (*record).entry) == (base, entry)
        {
            (*record).entry = events::on_entry as Entry as usize;
        }
    }
}

/// # Safety
/// No other thread may be using the word's page.
unsafe fn overwrite(address: usize, value: usize) -> bool {
    const EXECUTABLE: u32 =
        PAGE_EXECUTE | PAGE_EXECUTE_READ | PAGE_EXECUTE_READWRITE | PAGE_EXECUTE_WRITECOPY;
    let word = ptr::with_exposed_provenance_mut::<usize>(address);
    let (mut region, mut before) = (MEMORY_BASIC_INFORMATION::default(), 0);
    // SAFETY: the caller's promise, and the word is written only once it is writable.
    unsafe {
        VirtualQuery(word.cast(), &mut region, size_of_val(&region));
        let access =
            if region.Protect & EXECUTABLE == 0 { PAGE_READWRITE } else { PAGE_EXECUTE_READWRITE };
        if VirtualProtect(word.cast(), WORD, access, &mut before) == 0 {
            return false;
        }
        word.write_unaligned(value);
        VirtualProtect(word.cast(), WORD, before, &mut before);
    }
    true
}

/// One load that is under way.
struct Expected<'a> {
    thread: u32,
    file_name: Vec<u16>,
    image: &'a Arc<Image>,
    /// Only `thread` touches this.
    edits: Cell<Option<&'a Edits>>,
}

/// Windows calls this for every DLL that any thread loads or unloads, while `open` is running.
unsafe extern "system" fn notify(reason: u32, notice: *const Notice, expected: *mut c_void) {
    // SAFETY: `open` registered this pointer, and its value outlives the registration.
    let expected = unsafe { &*expected.cast::<Expected>() };
    if reason != LOADED || this_thread() != expected.thread {
        return;
    }
    // SAFETY: for this reason Windows passes a `Notice`, whose strings have these lengths in bytes.
    let (notice, name) = unsafe {
        let name = &*(*notice).file_name;
        (&*notice, slice::from_raw_parts(name.Buffer, usize::from(name.Length) / 2))
    };
    if name.strip_suffix(&[b'.'.into()]).unwrap_or(name) == expected.file_name
        && let Some(edits) = expected.edits.take()
    {
        let base = notice.base.expose_provenance();
        // SAFETY: its dependencies were loaded ahead, so the first DLL of this name is the library.
        unsafe { edits.apply(expected.image, base..base + notice.size as usize) };
    }
}

/// Loads the library at `path`, and makes `edits` if Windows gives the chance.
///
/// # Safety
/// This runs the library's code, which must be sound. `edits` must have been planned for it, and
/// its dependencies must be loaded.
pub(super) unsafe fn open(path: &Path, image: &Arc<Image>, edits: &Edits) -> io::Result<Handle> {
    let ntdll = Handle::existing("ntdll.dll");
    let find = |name| ntdll.as_ref()?.symbol(name);
    let file_name = path.file_name().unwrap_or_default().encode_wide().collect();
    let expected =
        Expected { thread: this_thread(), file_name, image, edits: Cell::new(Some(edits)) };
    let mut cookie = ptr::null_mut();
    // SAFETY: the caller's promise. The two functions have these documented types. No notice is
    // being delivered once `unregister` has returned, so `expected` lives for long enough.
    unsafe {
        let register: Option<Register> = mem::transmute(find(c"LdrRegisterDllNotification"));
        let unregister: Option<Unregister> = mem::transmute(find(c"LdrUnregisterDllNotification"));
        let context = ptr::from_ref(&expected).cast_mut().cast();
        let unregister = unregister.filter(|_| {
            register.is_some_and(|register| register(0, notify, context, &mut cookie) == 0)
        });
        let opened = Handle::open(path);
        unregister.map(|unregister| unregister(cookie));
        opened
    }
}
