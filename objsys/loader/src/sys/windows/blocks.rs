//! The block of thread-local variables that Windows gives each thread for each library.
//!
//! Microsoft's compiler keeps thread-locals there, and so does Rust for the MSVC targets. The list
//! of a thread's destructors is in the block too, so no call shows that one was registered. And a
//! block cannot be lent to another thread, because Windows may replace a thread's table of blocks
//! whenever a DLL is loaded.
//!
//! But a list of destructors needs a pointer, and so does anything that owns memory. A thread whose
//! block has gained no pointer has nothing to destroy. The library stays mapped for any other
//! thread, until that thread ends.

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::sync::{Arc, Mutex};
use std::{process, ptr};

use windows_sys::Wdk::System::Threading::{NtQueryInformationThread, ThreadBasicInformation};
use windows_sys::Win32::Foundation::{
    ERROR_INVALID_PARAMETER, GetLastError, INVALID_HANDLE_VALUE, WAIT_OBJECT_0,
};
use windows_sys::Win32::System::Diagnostics::ToolHelp::{
    CreateToolhelp32Snapshot, TH32CS_SNAPTHREAD, THREADENTRY32, Thread32First, Thread32Next,
};
use windows_sys::Win32::System::Threading::{
    INFINITE, OpenThread, RegisterWaitForSingleObject, THREAD_QUERY_INFORMATION,
    THREAD_SYNCHRONIZE, UnregisterWait, WT_EXECUTEONLYONCE, WaitForSingleObject,
};

use super::process::{lock, read_memory, read_word, this_thread};
use crate::image::Image;
use crate::pe::ThreadLocals;

const WORD: usize = size_of::<usize>();
/// Where a thread's environment block points to its table of blocks. Compiled code relies on this.
const TABLE_OFFSET: usize = 0x58;
/// The C runtimes begin each template with a marker of this size at most.
const MARKER: usize = WORD;

/// The shape of one library's blocks.
pub(super) struct Blocks {
    /// Where the library has the template, in which Windows has relocated any pointers.
    template: std::ops::Range<usize>,
    size: usize,
    /// Where it has the index of its block in each thread's table.
    index: usize,
}

impl Blocks {
    /// `None` if the library, which is mapped at `base`, has no room for a pointer in its blocks.
    pub(super) fn of(locals: &ThreadLocals, base: usize) -> Option<Self> {
        let template = base + locals.template.start as usize..base + locals.template.end as usize;
        let (size, index) = (locals.block_size, base + locals.index as usize);
        (size > MARKER).then_some(Self { template, size, index })
    }

    /// The other threads that may have something to destroy. `None` if that cannot be found out.
    pub(super) fn users(&self) -> Option<Vec<Thread>> {
        let (mut index, mut template) = ([0; 4], vec![0; self.size]);
        let is_read = read_memory(self.index, &mut index)
            && read_memory(self.template.start, &mut template[..self.template.len()]);
        let index = is_read.then(|| u32::from_ne_bytes(index) as usize)?;
        let is_clean = |thread: &Thread| {
            let table = read_word(thread.environment()? + TABLE_OFFSET)?;
            // A thread that has yet to start, or has all but ended, has no table.
            let block = if table == 0 { 0 } else { read_word(table + index * WORD)? };
            let mut bytes = vec![0; self.size];
            Some(
                block == 0 || read_memory(block, &mut bytes) && !has_new_pointer(&bytes, &template),
            )
        };
        let mut threads = other_threads()?;
        threads.retain(|thread| is_clean(thread) != Some(true) && !thread.has_ended());
        Some(threads)
    }
}

/// Any word that is the address of readable memory counts as a pointer.
fn has_new_pointer(block: &[u8], template: &[u8]) -> bool {
    let words = block.as_chunks::<WORD>().0.iter().zip(template.as_chunks::<WORD>().0);
    words
        .filter(|(now, first)| now != first)
        .any(|(now, _)| read_memory(usize::from_ne_bytes(*now), &mut [0]))
}

/// A thread of this process. No other thread gets its number while this exists.
pub(super) struct Thread {
    number: u32,
    handle: OwnedHandle,
}

impl Thread {
    fn has_ended(&self) -> bool {
        // SAFETY: the handle is open.
        unsafe { WaitForSingleObject(self.handle.as_raw_handle(), 0) == WAIT_OBJECT_0 }
    }

    /// The address of its environment block.
    fn environment(&self) -> Option<usize> {
        // `THREAD_BASIC_INFORMATION`, in which the address is the second word.
        let mut words = [0_usize; 6];
        let (handle, size) = (self.handle.as_raw_handle(), size_of_val(&words) as u32);
        // SAFETY: the handle is open, and `words` has this size.
        let status = unsafe {
            NtQueryInformationThread(
                handle,
                ThreadBasicInformation,
                words.as_mut_ptr().cast(),
                size,
                ptr::null_mut(),
            )
        };
        (status == 0).then_some(words[1])
    }

    /// Wakes `image` when the thread has ended. False if that cannot be arranged.
    pub(super) fn wake_at_end(self, image: &Arc<Image>) -> bool {
        let Some(mut awaited) = lock(&AWAITED) else { return false };
        if let Some(wait) = awaited.get_mut(&self.number) {
            if !wait.images.iter().any(|it| Arc::ptr_eq(it, image)) {
                wait.images.push(image.clone());
            }
            return true;
        }
        let (mut registration, number) =
            (ptr::null_mut(), ptr::without_provenance(self.number as usize));
        // SAFETY: the handle stays open until `on_end` has been called, which waits for the lock.
        let is_registered = unsafe {
            RegisterWaitForSingleObject(
                &mut registration,
                self.handle.as_raw_handle(),
                Some(on_end),
                number,
                INFINITE,
                WT_EXECUTEONLYONCE,
            ) != 0
        };
        if is_registered {
            let registration = registration.expose_provenance();
            awaited.insert(
                self.number,
                Wait { _thread: self, registration, images: vec![image.clone()] },
            );
        }
        is_registered
    }
}

/// The libraries that wait for one thread to end.
struct Wait {
    _thread: Thread,
    registration: usize,
    images: Vec<Arc<Image>>,
}

static AWAITED: Mutex<BTreeMap<u32, Wait>> = Mutex::new(BTreeMap::new());

unsafe extern "system" fn on_end(number: *mut c_void, _timed_out: bool) {
    let Some(wait) = lock(&AWAITED).and_then(|mut it| it.remove(&(number.addr() as u32))) else {
        return;
    };
    // SAFETY: the registration is ended once, by the call that does not wait for this function.
    unsafe { UnregisterWait(ptr::with_exposed_provenance_mut(wait.registration)) };
    wait.images.iter().for_each(|image| image.wake());
}

/// All threads of the process but this one.
fn other_threads() -> Option<Vec<Thread>> {
    let mut entry =
        THREADENTRY32 { dwSize: size_of::<THREADENTRY32>() as u32, ..Default::default() };
    let mut threads = Vec::new();
    // SAFETY: each handle is checked before it is owned, and `entry` says how large it is.
    unsafe {
        let list = Some(CreateToolhelp32Snapshot(TH32CS_SNAPTHREAD, 0))
            .filter(|&it| it != INVALID_HANDLE_VALUE)?;
        let list = OwnedHandle::from_raw_handle(list);
        if Thread32First(list.as_raw_handle(), &mut entry) == 0 {
            return None;
        }
        loop {
            let number = entry.th32ThreadID;
            if entry.th32OwnerProcessID == process::id() && number != this_thread() {
                let handle = OpenThread(THREAD_QUERY_INFORMATION | THREAD_SYNCHRONIZE, 0, number);
                if !handle.is_null() {
                    threads.push(Thread { number, handle: OwnedHandle::from_raw_handle(handle) });
                } else if GetLastError() != ERROR_INVALID_PARAMETER {
                    // That error alone means that the thread has ended since the list was made.
                    return None;
                }
            }
            if Thread32Next(list.as_raw_handle(), &mut entry) == 0 {
                return Some(threads);
            }
        }
    }
}
