//! Replacements for `malloc` and its relatives.
//!
//! The blocks still come from the process's own allocator, so any code can free them.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU8, AtomicUsize};

use super::Account;
use super::blocks::Blocks;
use crate::sys::glibc::arch::Context;
use crate::sys::glibc::dl;

/// An import and its two replacements. The first only counts bytes, and the second records each
/// block so that it can be freed.
pub(super) struct Function {
    pub(super) name: &'static str,
    replacements: [*const (); 2],
}

impl Function {
    pub(super) fn replacement(&self, frees: bool) -> *const () {
        self.replacements[usize::from(frees)]
    }
}

macro_rules! functions {
    ($($name:ident),*) => {
        [$(Function {
            name: stringify!($name),
            replacements: [$name::<false> as *const (), $name::<true> as *const ()],
        }),*]
    };
}

pub(super) const FUNCTIONS: [Function; 11] = functions!(
    malloc,
    calloc,
    realloc,
    reallocarray,
    posix_memalign,
    aligned_alloc,
    memalign,
    strdup,
    strndup,
    realpath,
    free
);

/// Whether `malloc_usable_size` belongs to the same allocator as `malloc`. It may not, since a host
/// can replace `malloc` alone.
pub(super) fn is_measurable() -> bool {
    // Zero until it is known. Every thread finds the same answer.
    static ANSWER: AtomicU8 = AtomicU8::new(0);
    if ANSWER.load(Relaxed) == 0 {
        let [first, second] = [c"malloc", c"malloc_usable_size"].map(dl::provider);
        // A host can also have a `malloc` of its own that libraries do not get.
        let is_ours = dl::global(c"malloc")
            .is_some_and(|it| it.addr().get() == (libc::malloc as *const ()).addr());
        ANSWER.store(1 + u8::from(is_ours && first == second), Relaxed);
    }
    ANSWER.load(Relaxed) == 2
}

/// How many threads can have a counter to themselves. Each such counter is a *lane*.
const LANES: usize = 128;

/// The thread that owns each lane, identified by the address of its `LANE`. A thread never gives
/// its lane up. But the C library reuses the storage of a thread that has ended, and the new thread
/// then inherits the lane.
static OWNERS: [AtomicUsize; LANES] = [const { AtomicUsize::new(0) }; LANES];

thread_local! {
    /// The index of this thread's lane. An index of `LANES` or more means that the thread owns no
    /// lane, and uses the shared counter of lane `index % LANES`.
    static LANE: Cell<usize> = const { Cell::new(usize::MAX) };
}

/// Has a cache line to itself. `CachePadded` would take two lines on x86-64, in every account.
#[repr(align(64))]
struct Lane {
    /// Only the lane's owner writes this, so it needs no locked instruction.
    own: AtomicIsize,
    shared: AtomicIsize,
}

/// The bytes that a library has allocated, minus those that it has freed. The counts are used only
/// for reports, and the library's retirement orders all changes before [`take`](Self::take).
pub(super) struct Bytes([Lane; LANES]);

impl Bytes {
    pub(super) fn new() -> Self {
        Self([const { Lane { own: AtomicIsize::new(0), shared: AtomicIsize::new(0) } }; LANES])
    }

    #[inline(always)]
    fn add(&self, bytes: isize) {
        match self.0.get(LANE.get()) {
            Some(lane) => lane.own.store(lane.own.load(Relaxed).wrapping_add(bytes), Relaxed),
            None => self.add_shared(bytes),
        }
    }

    #[cold]
    fn add_shared(&self, bytes: isize) {
        if LANE.get() == usize::MAX {
            let this = LANE.with(|lane| ptr::from_ref(lane).addr());
            let is_ours = |owner: &AtomicUsize| {
                owner.compare_exchange(0, this, Relaxed, Relaxed).err().is_none_or(|it| it == this)
            };
            // Threads' storage lies many pages apart, so a prime spreads them.
            LANE.set(OWNERS.iter().position(is_ours).unwrap_or(LANES + this % 127));
        }
        self.0[LANE.get() % LANES].shared.fetch_add(bytes, Relaxed);
    }

    /// Returns the total, and starts again from zero. A library can free more than it allocated.
    pub(super) fn take(&self) -> u64 {
        let counts = self.0.iter().flat_map(|lane| [&lane.own, &lane.shared]);
        counts.map(|count| count.swap(0, Relaxed)).fold(0, isize::wrapping_add).max(0) as u64
    }
}

/// Records a new block, and returns it.
///
/// # Safety
/// `context` must be a stub's, and `block` null or live.
#[inline(always)]
unsafe fn taken<const FREES: bool>(context: Context, block: *mut c_void) -> *mut c_void {
    // SAFETY: the caller's promises. Accounts are never freed.
    unsafe {
        let account = &*context.pointer::<Account>();
        if FREES {
            account.blocks.insert(block);
        } else {
            account.bytes.add(libc::malloc_usable_size(block) as isize);
        }
    }
    block
}

/// Records that a block is about to be freed. This must come first, because afterwards the address
/// may belong to another block.
///
/// # Safety
/// As for [`taken`].
#[inline(always)]
unsafe fn returning<const FREES: bool>(context: Context, block: *mut c_void) {
    // SAFETY: the caller's promises. Accounts are never freed.
    unsafe {
        let account = &*context.pointer::<Account>();
        if FREES {
            account.blocks.remove(block);
        } else {
            account.bytes.add(-(libc::malloc_usable_size(block) as isize));
        }
    }
}

/// Defines replacements for functions that return a new block.
macro_rules! allocators {
    ($($name:ident($($argument:ident: $type:ty),*);)*) => {$(
        unsafe extern "C" fn $name<const FREES: bool>($($argument: $type,)* context: Context) -> *mut c_void {
            // SAFETY: the caller's own arguments, and a stub's context.
            unsafe { taken::<FREES>(context, libc::$name($($argument),*).cast()) }
        }
    )*};
}

allocators! {
    malloc(size: usize);
    calloc(count: usize, size: usize);
    aligned_alloc(alignment: usize, size: usize);
    memalign(alignment: usize, size: usize);
    strdup(text: *const c_char);
    strndup(text: *const c_char, limit: usize);
}

unsafe extern "C" fn free<const FREES: bool>(block: *mut c_void, context: Context) {
    // SAFETY: the caller's own argument, and a stub's context.
    unsafe {
        returning::<FREES>(context, block);
        libc::free(block);
    }
}

unsafe extern "C" fn realloc<const FREES: bool>(
    old: *mut c_void,
    size: usize,
    context: Context,
) -> *mut c_void {
    // SAFETY: the caller's own arguments, and a stub's context. A failure leaves `old` live, unless
    // the size was zero.
    unsafe {
        returning::<FREES>(context, old);
        let new = libc::realloc(old, size);
        taken::<FREES>(context, if new.is_null() && size > 0 { old } else { new });
        new
    }
}

unsafe extern "C" fn reallocarray<const FREES: bool>(
    old: *mut c_void,
    count: usize,
    size: usize,
    context: Context,
) -> *mut c_void {
    // SAFETY: the caller's own arguments. No allocator grants the size that an overflow gives.
    unsafe { realloc::<FREES>(old, count.saturating_mul(size), context) }
}

unsafe extern "C" fn posix_memalign<const FREES: bool>(
    block: *mut *mut c_void,
    alignment: usize,
    size: usize,
    context: Context,
) -> c_int {
    // SAFETY: the caller's own arguments, and a stub's context. Success writes the block.
    unsafe {
        let status = libc::posix_memalign(block, alignment, size);
        if status == 0 {
            taken::<FREES>(context, *block);
        }
        status
    }
}

unsafe extern "C" fn realpath<const FREES: bool>(
    path: *const c_char,
    buffer: *mut c_char,
    context: Context,
) -> *mut c_void {
    // SAFETY: the caller's own arguments, and a stub's context. With no buffer, it allocates one.
    unsafe {
        let resolved = libc::realpath(path, buffer).cast();
        if buffer.is_null() { taken::<FREES>(context, resolved) } else { resolved }
    }
}

/// Returns one of `addresses` that lies inside one of `blocks`, if any does. `addresses` must be
/// sorted.
///
/// # Safety
/// Each block must be live, and no thread may use `blocks`.
pub(super) unsafe fn find_inside(blocks: &Blocks, addresses: &[usize]) -> Option<usize> {
    let mut found = None;
    // SAFETY: the caller's promises.
    unsafe {
        blocks.for_each(|block| {
            let next = addresses.get(addresses.partition_point(|&it| it < block.addr()));
            found = found
                .or(next.copied().filter(|it| it - block.addr() < libc::malloc_usable_size(block)));
        });
    }
    found
}

/// Empties `blocks`. If `free` is true, this frees each block. Otherwise it returns their total
/// size.
///
/// # Safety
/// Each block must be live, and no other thread may use the set. If `free` is true, no code may use
/// the blocks themselves any more.
pub(super) unsafe fn settle(blocks: &Blocks, free: bool) -> u64 {
    let mut bytes = 0;
    // SAFETY: the caller's promises.
    unsafe {
        blocks.for_each(|block| match free {
            true => libc::free(block),
            false => bytes += libc::malloc_usable_size(block) as u64,
        });
        blocks.clear();
    }
    bytes
}
