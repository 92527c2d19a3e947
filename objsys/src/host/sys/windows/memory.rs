//! How much memory the process uses. A gauge that cannot be read stays at zero.

use windows_sys::Win32::System::Memory::{
    GetProcessHeap, HeapCompact, HeapLock, HeapUnlock, HeapWalk, PROCESS_HEAP_ENTRY,
};
use windows_sys::Win32::System::ProcessStatus::{K32GetProcessMemoryInfo, PROCESS_MEMORY_COUNTERS};
use windows_sys::Win32::System::Threading::GetCurrentProcess;

/// The bytes that the process's heap has handed out. Rust and the universal C runtime use that one.
pub(crate) fn heap() -> u64 {
    /// `PROCESS_HEAP_ENTRY_BUSY`.
    const IN_USE: u16 = 4;
    let (mut entry, mut total) = (PROCESS_HEAP_ENTRY::default(), 0);
    // SAFETY: the heap is locked throughout the walk, and this thread allocates nothing meanwhile.
    unsafe {
        let heap = GetProcessHeap();
        if HeapLock(heap) != 0 {
            while HeapWalk(heap, &mut entry) != 0 {
                total += if entry.wFlags & IN_USE == 0 { 0 } else { u64::from(entry.cbData) };
            }
            HeapUnlock(heap);
        }
    }
    total
}

/// The bytes of memory that are committed to this process alone.
pub(crate) fn resident() -> u64 {
    let mut counters = PROCESS_MEMORY_COUNTERS::default();
    let size = size_of_val(&counters) as u32;
    // SAFETY: `counters` has this size.
    unsafe { K32GetProcessMemoryInfo(GetCurrentProcess(), &mut counters, size) };
    counters.PagefileUsage as u64
}

/// Gives the heap's free pages back to the system, so that they do not count as committed.
pub(crate) fn trim() {
    // SAFETY: the process's heap does its own locking.
    unsafe { HeapCompact(GetProcessHeap(), 0) };
}
