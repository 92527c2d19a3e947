//! Which library opened each descriptor.
//!
//! Signal handlers and forked children open and close descriptors, so this takes no lock and
//! allocates nothing.
//!
//! A descriptor can be closed unseen, by other code or by a raw system call, and its number then
//! goes to someone else. So a record counts only while the number still leads to the same file.
//! That is not enough to close it: the host may have opened the same file, and all `eventfd`s have
//! one inode. So a descriptor that may be closed is also marked, in a setting of its open file that
//! is otherwise of no effect.

use std::ffi::c_int;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};
use std::{mem, ptr, slice};

/// Higher numbers are not counted. This is the kernel's default limit.
const LIMIT: usize = 1 << 20;

// The signal that reports readiness. Zero means `SIGIO` too, so the mark is to name that outright.
const F_SETSIG: c_int = 10;
const F_GETSIG: c_int = 11;
const MARK: c_int = libc::SIGIO;

/// Only the owner of a descriptor writes its record. The kernel orders one owner before the next,
/// and a library's retirement orders its writes before [`settle`].
struct Record {
    /// An account's ID, or zero.
    owner: AtomicUsize,
    file: AtomicU64,
    may_close: AtomicBool,
}

/// [`LIMIT`] records, of which only the pages in use take memory.
static TABLE: AtomicPtr<Record> = AtomicPtr::new(ptr::null_mut());
/// One more than the highest number that has been recorded.
static END: AtomicUsize = AtomicUsize::new(0);

/// Makes the table, unless there is no memory for it.
pub(super) fn prepare() -> Option<()> {
    if table().is_empty() {
        let (size, access) = (LIMIT * size_of::<Record>(), libc::PROT_READ | libc::PROT_WRITE);
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: the kernel picks a free address. The loser of a race unmaps its own table.
        unsafe {
            let new = libc::mmap(ptr::null_mut(), size, access, kind, -1, 0);
            if new == libc::MAP_FAILED {
                return None;
            }
            // One record must not cost a huge page.
            libc::madvise(new, size, libc::MADV_NOHUGEPAGE);
            if TABLE.compare_exchange(ptr::null_mut(), new.cast(), AcqRel, Acquire).is_err() {
                libc::munmap(new, size);
            }
        }
    }
    Some(())
}

fn table() -> &'static [Record] {
    // Pairs with the exchange in `prepare`.
    let start = TABLE.load(Acquire);
    // SAFETY: the table is never unmapped, and zeros are a valid record.
    if start.is_null() { &[] } else { unsafe { slice::from_raw_parts(start, LIMIT) } }
}

/// The standard streams have none, since they belong to the process whoever opened them.
fn record(descriptor: c_int) -> Option<&'static Record> {
    table().get(usize::try_from(descriptor).ok().filter(|&number| number > 2)?)
}

/// A number that stands for the file behind `descriptor`.
fn file(descriptor: c_int) -> Option<u64> {
    // SAFETY: zeros are a valid `stat`, and the call only writes to it.
    unsafe {
        let mut status: libc::stat = mem::zeroed();
        (libc::fstat(descriptor, &mut status) == 0).then(|| status.st_ino ^ status.st_dev.rotate_left(40))
    }
}

fn signal(descriptor: c_int) -> c_int {
    // SAFETY: this only reads a setting.
    unsafe { libc::fcntl(descriptor, F_GETSIG) }
}

/// Records a new descriptor. A negative one, from a call that failed, is ignored.
pub(super) fn insert(descriptor: c_int, owner: usize, may_close: bool) {
    let Some(record) = record(descriptor) else { return };
    if may_close && signal(descriptor) == 0 {
        // SAFETY: this only changes a setting, to one that means the same.
        unsafe { libc::fcntl(descriptor, F_SETSIG, MARK) };
    }
    record.file.store(file(descriptor).unwrap_or(0), Relaxed);
    record.may_close.store(may_close, Relaxed);
    record.owner.store(owner, Relaxed);
    END.fetch_max(descriptor as usize + 1, Relaxed);
}

pub(super) fn remove(descriptor: c_int) {
    // The test keeps a loop that closes every possible number from touching the whole table.
    if let Some(record) = record(descriptor).filter(|_| (descriptor as usize) < END.load(Relaxed)) {
        record.owner.store(0, Relaxed);
    }
}

/// Notes that a stream now owns `descriptor`, and may use it until the process exits.
pub(super) fn give_to_stream(descriptor: c_int) {
    if let Some(record) = record(descriptor) {
        record.may_close.store(false, Relaxed);
    }
}

/// Forgets the descriptors of `owner`, closes those that it can if `close`, and counts the rest.
///
/// # Safety
/// With `close`, no other code may use those descriptors.
pub(super) unsafe fn settle(owner: usize, close: bool) -> usize {
    let mut left = 0;
    for (descriptor, record) in (0..).zip(&table()[..END.load(Relaxed)]) {
        if record.owner.load(Relaxed) != owner {
            continue;
        }
        // If the number is another library's by now, it may be writing the record.
        let is_same = file(descriptor) == Some(record.file.load(Relaxed));
        let may_close = close && record.may_close.load(Relaxed) && signal(descriptor) == MARK;
        if record.owner.compare_exchange(owner, 0, Relaxed, Relaxed).is_ok() && is_same {
            if may_close {
                // SAFETY: the caller's promise, and this is still the file that the library opened.
                unsafe { libc::close(descriptor) };
            } else {
                left += 1;
            }
        }
    }
    left
}
