//! Which library opened each descriptor.
//!
//! Signal handlers and forked children open and close descriptors, so this takes no lock and
//! allocates nothing.
//!
//! A descriptor can be closed without this module seeing it, by other code or by a raw system call.
//! Its number is then reused. So a record is valid only while the number still refers to the same
//! file.
//!
//! That test is enough for counting, but not for closing: the host may have opened the same file
//! under the same number, and all `eventfd`s share one inode. So a descriptor that may be closed
//! later is also marked, through a setting of the open file that has no other effect.
//!
//! Closing any descriptor of a file releases all of the process's POSIX locks on that file, and
//! those locks may belong to the host or to a later version. So a file that is locked stays open.
//! So does a file that the library has ever locked, because the library's next version could lock
//! it between the test and the `close`.

use std::ffi::c_int;
use std::mem;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::reserved::Reserved;

/// Higher numbers are not counted. This is the kernel's default limit.
const LIMIT: usize = 1 << 20;

// The mark uses the setting for the signal that reports readiness. Its default, zero, means
// `SIGIO`. So setting it to `SIGIO` explicitly changes nothing, but can be read back.
const F_SETSIG: c_int = 10;
const F_GETSIG: c_int = 11;
const MARK: c_int = libc::SIGIO;

/// Only the owner of a descriptor writes that descriptor's record, so no ordering is needed here.
/// The kernel orders one owner before the next, and a library's retirement orders its writes before
/// [`settle`].
struct Record {
    /// An account's ID, or zero.
    owner: AtomicUsize,
    file: AtomicU64,
    may_close: AtomicBool,
    was_locked: AtomicBool,
}

// SAFETY: zeros are a valid record.
static TABLE: Reserved<Record, LIMIT> = unsafe { Reserved::new() };
/// One more than the highest number that has been recorded.
static END: AtomicUsize = AtomicUsize::new(0);

/// Makes the table, unless there is no memory for it.
pub(super) fn prepare() -> Option<()> {
    TABLE.prepare()
}

/// The record of a descriptor. The standard streams have no record, because they belong to the
/// process, whoever opened them.
fn record(descriptor: c_int) -> Option<&'static Record> {
    TABLE.get().get(usize::try_from(descriptor).ok().filter(|&number| number > 2)?)
}

/// A number that stands for the file behind `descriptor`.
fn file(descriptor: c_int) -> Option<u64> {
    // SAFETY: zeros are a valid `stat`, and the call only writes to it.
    unsafe {
        let mut status: libc::stat = mem::zeroed();
        (libc::fstat(descriptor, &mut status) == 0)
            .then(|| status.st_ino ^ status.st_dev.rotate_left(40))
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
    record.was_locked.store(false, Relaxed);
    record.owner.store(owner, Relaxed);
    END.fetch_max(descriptor as usize + 1, Relaxed);
}

pub(super) fn remove(descriptor: c_int) {
    // Some programs close every possible descriptor number in a loop. The comparison with `END`
    // keeps such a loop from touching every page of the table.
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

/// Notes that a POSIX lock is being set or released through `descriptor`.
pub(super) fn note_lock(descriptor: c_int) {
    if let Some(record) = record(descriptor) {
        record.was_locked.store(true, Relaxed);
    }
}

/// Whether any process has a lock on the file. Other processes' locks count too, because the kernel
/// reports only one lock, and theirs could hide ours.
fn is_locked(descriptor: c_int) -> bool {
    // SAFETY: zeros are a valid `flock`, for the whole file, and the call only writes to it. Unlike
    // `F_GETLK`, it reports this process's own locks too.
    unsafe {
        let mut lock = libc::flock { l_type: libc::F_WRLCK as _, ..mem::zeroed() };
        libc::fcntl(descriptor, libc::F_OFD_GETLK, &mut lock) == 0
            && lock.l_type != libc::F_UNLCK as _
    }
}

/// The descriptors that a library has left open.
#[derive(Default)]
pub(super) struct Left {
    pub(super) count: usize,
    /// Whether some of them were left open only because of a file lock.
    pub(super) has_locks: bool,
}

/// Forgets the descriptors of `owner`. If `close` is true, it also closes those that are safe to
/// close. Returns a count of the rest.
///
/// # Safety
/// With `close`, no other code may use those descriptors.
pub(super) unsafe fn settle(owner: usize, close: bool) -> Left {
    let records = (0..).zip(&TABLE.get()[..END.load(Relaxed)]);
    let own: Vec<_> = records.filter(|(_, record)| record.owner.load(Relaxed) == owner).collect();
    let locked = own.iter().filter(|(_, record)| record.was_locked.load(Relaxed));
    let locked: Vec<_> = locked.map(|(_, record)| record.file.load(Relaxed)).collect();

    let mut left = Left::default();
    for (descriptor, record) in own {
        // If the number has gone to another library, that library may be writing the record. So the
        // fields are read first, and the exchange below confirms the owner.
        let recorded = record.file.load(Relaxed);
        let is_same = file(descriptor) == Some(recorded);
        let may_close = close && record.may_close.load(Relaxed) && signal(descriptor) == MARK;
        if record.owner.compare_exchange(owner, 0, Relaxed, Relaxed).is_ok() && is_same {
            if may_close && !locked.contains(&recorded) && !is_locked(descriptor) {
                // SAFETY: the caller's promise, and this is still the file that the library opened.
                unsafe { libc::close(descriptor) };
            } else {
                left.count += 1;
                left.has_locks |= may_close;
            }
        }
    }
    left
}
