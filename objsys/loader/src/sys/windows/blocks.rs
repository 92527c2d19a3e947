//! Finds the threads that still have something to destroy in a library's static thread-locals.
//!
//! Windows gives each thread a block of memory for each library. Microsoft's compiler keeps
//! thread-locals in that block, and so does Rust for the MSVC targets. The list of a thread's
//! destructors is in the block too, so objsys sees no call when a destructor is registered. Nor can
//! another thread borrow the block and run the destructors, because Windows may replace a thread's
//! table of blocks whenever a DLL is loaded.
//!
//! So objsys reads each thread's block, and compares it with the template that it was made from. A
//! list of destructors needs a pointer, and so does any value that owns memory. If the block has no
//! new pointer, the thread has nothing to destroy. Otherwise the library stays mapped until that
//! thread ends.

use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle, RawHandle};
use std::{process, ptr};

use windows_sys::Wdk::System::Threading::{NtQueryInformationThread, ThreadBasicInformation};
use windows_sys::Win32::Foundation::{
    ERROR_INVALID_PARAMETER, GetLastError, INVALID_HANDLE_VALUE, WAIT_OBJECT_0,
};
use windows_sys::Win32::System::Diagnostics::ToolHelp::{
    CreateToolhelp32Snapshot, TH32CS_SNAPTHREAD, THREADENTRY32, Thread32First, Thread32Next,
};
use windows_sys::Win32::System::Threading::{
    GetCurrentThread, OpenThread, THREAD_QUERY_INFORMATION, THREAD_SYNCHRONIZE, WaitForSingleObject,
};

use super::process::{read_memory, read_word, this_thread};
use crate::pe::ThreadLocals;

const WORD: usize = size_of::<usize>();
/// Where a thread's environment block points to its table of blocks. Compiled code relies on this.
const TABLE_OFFSET: usize = 0x58;
/// A C runtime puts a marker of at most this size in every template. A block that is no larger has
/// no variables.
const MARKER: usize = WORD;

/// The shape of one library's blocks.
pub(super) struct Blocks {
    /// The addresses of the template in the mapped library. The file's copy would not do, since
    /// Windows relocates the pointers in it.
    template: std::ops::Range<usize>,
    size: usize,
    /// The address of the variable that says which entry of a thread's table is this library's.
    index: usize,
}

impl Blocks {
    /// Whether a library's blocks have room for a pointer, and so have to be looked at.
    pub(super) fn are_needed(locals: &ThreadLocals) -> bool {
        locals.block_size > MARKER
    }

    /// The blocks of the library that is mapped at `base`.
    pub(super) fn of(locals: &ThreadLocals, base: usize) -> Self {
        let template = base + locals.template.start as usize..base + locals.template.end as usize;
        let (size, index) = (locals.block_size, base + locals.index as usize);
        Self { template, size, index }
    }

    /// The other threads that may have something to destroy. `None` if that cannot be found out.
    pub(super) fn users(&self) -> Option<Vec<Thread>> {
        let template = self.template()?;
        let is_clean = |thread: &Thread| {
            let block = self.address(thread.handle.as_raw_handle())?;
            let mut bytes = vec![0; self.size];
            Some(
                block == 0 || read_memory(block, &mut bytes) && !has_new_pointer(&bytes, &template),
            )
        };
        let mut threads = other_threads()?;
        threads.retain(|thread| is_clean(thread) != Some(true) && !thread.has_ended());
        Some(threads)
    }

    /// Sets the contents of this thread's block aside, until the result is dropped.
    ///
    /// # Safety
    /// The library must stay mapped until then, and must not be using the block now.
    pub(super) unsafe fn set_aside(&self) -> Option<SetAside> {
        // SAFETY: it has no preconditions.
        let address = self.address(unsafe { GetCurrentThread() }).filter(|&it| it != 0)?;
        let (mut template, mut contents) = (self.template()?, vec![0; self.template.len()]);
        // A file may ask for zeros after its template, but not every loader makes room for them.
        template.truncate(contents.len());
        let block = ptr::with_exposed_provenance_mut(address);
        read_memory(address, &mut contents).then(|| SetAside { block, template, contents })
    }

    /// What a new thread's block contains.
    fn template(&self) -> Option<Vec<u8>> {
        let mut bytes = vec![0; self.size];
        read_memory(self.template.start, &mut bytes[..self.template.len()]).then_some(bytes)
    }

    /// The address of a thread's block, or zero if it has none.
    fn address(&self, thread: RawHandle) -> Option<usize> {
        let mut index = [0; 4];
        read_memory(self.index, &mut index).then_some(())?;
        // A thread that has yet to start, or has all but ended, has no table.
        match read_word(environment(thread)? + TABLE_OFFSET)? {
            0 => Some(0),
            table => read_word(table + u32::from_ne_bytes(index) as usize * WORD),
        }
    }
}

/// The contents of this thread's block, which are put back when this is dropped.
pub(super) struct SetAside {
    block: *mut u8,
    template: Vec<u8>,
    contents: Vec<u8>,
}

impl SetAside {
    /// Makes the block as it is in a thread that has never run the library's code.
    pub(super) fn reset_block(&self) {
        self.write(&self.template);
    }

    fn write(&self, bytes: &[u8]) {
        // SAFETY: the block is at least this large, and belongs to this thread, which `self` cannot leave. The
        // caller of `set_aside` keeps it alive.
        unsafe { self.block.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    }
}

impl Drop for SetAside {
    fn drop(&mut self) {
        self.write(&self.contents);
    }
}

/// Any word that is the address of readable memory counts as a pointer.
fn has_new_pointer(block: &[u8], template: &[u8]) -> bool {
    let words = block.as_chunks::<WORD>().0.iter().zip(template.as_chunks::<WORD>().0);
    words
        .filter(|(now, first)| now != first)
        .any(|(now, _)| read_memory(usize::from_ne_bytes(*now), &mut [0]))
}

/// A thread of this process.
pub(super) struct Thread {
    handle: OwnedHandle,
}

impl Thread {
    pub(super) fn has_ended(&self) -> bool {
        // SAFETY: the handle is open.
        unsafe { WaitForSingleObject(self.handle.as_raw_handle(), 0) == WAIT_OBJECT_0 }
    }
}

/// The address of a thread's environment block.
fn environment(thread: RawHandle) -> Option<usize> {
    // `THREAD_BASIC_INFORMATION`, in which the address is the second word.
    let mut words = [0_usize; 6];
    let (size, place) = (size_of_val(&words) as u32, words.as_mut_ptr().cast());
    // SAFETY: the kernel checks the handle, and `words` has this size.
    let status = unsafe {
        NtQueryInformationThread(thread, ThreadBasicInformation, place, size, ptr::null_mut())
    };
    (status == 0).then_some(words[1])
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
                    threads.push(Thread { handle: OwnedHandle::from_raw_handle(handle) });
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
