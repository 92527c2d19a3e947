//! Counts a library's *leftovers*: the heap blocks, descriptors and mappings that its own code
//! acquires and does not release. If `free_leftovers` is set, this module also frees them.
//!
//! `malloc` and `open` have no argument that says who called them. So each library gets an
//! [`Account`] and a page of stubs, and its imports are bound to those stubs. A stub adds the
//! account to the call's arguments. Accounts are reused but never freed, because a library may have
//! given its address of `free`, which is a stub, to code that outlives it.

mod blocks;
mod calls;
mod descriptors;
mod heap;
mod mappings;
pub(super) mod obstacles;
mod reserved;

use std::collections::BTreeSet;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use self::blocks::Blocks;
use self::calls::{CALLS, Call};
use self::heap::{Bytes, FUNCTIONS};
use super::arch::{self, STUB_SIZE};
use super::fork::{ForkLock, Global};
use crate::status::LeftBehind;

/// The resources that one library has acquired.
struct Account {
    /// Whether it records each block so that it can free them, rather than only count bytes.
    frees: bool,
    /// Whether the library has given the kernel memory to use after the system call returns. The
    /// library's retirement orders the write before the read.
    has_lent_memory: AtomicBool,
    bytes: Bytes,
    blocks: Blocks,
}

impl Account {
    /// Stands for this account in the tables of descriptors and mappings.
    fn id(&self) -> usize {
        ptr::from_ref(self).expose_provenance()
    }
}

/// An account and its stubs. There is one stub for each of [`FUNCTIONS`], followed by one for each
/// of [`CALLS`].
#[derive(Clone, Copy)]
struct Stubs {
    account: &'static Account,
    calls: &'static [Call],
    code: usize,
}

/// The accounts that are not in use.
struct Spare(Vec<Stubs>);

impl Global for Spare {
    fn instance() -> &'static ForkLock<Self> {
        static SPARE: ForkLock<Spare> = ForkLock::new(Spare(Vec::new()));
        &SPARE
    }
}

impl Stubs {
    /// `None` if this processor has no stubs, or the process may not make code.
    fn new(frees: bool) -> Option<Self> {
        const SIZE: usize = (FUNCTIONS.len() + CALLS.len()) * STUB_SIZE;
        arch::stub(0, 0)?;
        let account = Box::new(Account {
            frees,
            has_lent_memory: AtomicBool::new(false),
            bytes: Bytes::new(),
            blocks: Blocks::new(),
        });
        let calls: Box<[_]> = CALLS.iter().map(|call| Call::new(&account, call)).collect();

        let context = account.id();
        let heap = FUNCTIONS.iter().map(|it| (it.replacement(frees), context));
        let others = calls
            .iter()
            .map(|it| (calls::forward as *const (), ptr::from_ref(it).expose_provenance()));
        let stubs = heap
            .chain(others)
            .map(|(function, context)| arch::stub(function.expose_provenance(), context));
        let code = stubs.collect::<Option<Vec<_>>>()?;

        // The page is never unmapped. It is a shared mapping because some programs count their
        // private executable mappings to see whether a library is gone. It never changes, so
        // sharing it with a forked child does no harm.
        // SAFETY: the kernel picks a free address, and the code fills exactly `SIZE` bytes of it.
        let code = unsafe {
            let (access, kind) =
                (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
            let page = libc::mmap(ptr::null_mut(), SIZE, access, kind, -1, 0);
            if page == libc::MAP_FAILED {
                return None;
            }
            page.cast::<u8>().copy_from_nonoverlapping(code.as_flattened().as_ptr(), SIZE);
            arch::publish_code(page.cast(), SIZE);
            if libc::mprotect(page, SIZE, libc::PROT_READ | libc::PROT_EXEC) != 0 {
                libc::munmap(page, SIZE);
                return None;
            }
            page.expose_provenance()
        };
        Some(Self { account: Box::leak(account), calls: Box::leak(calls), code })
    }
}

/// One library's use of an account. It must be kept until none of the library's code can run.
pub(super) struct Lease {
    stubs: Stubs,
    /// The process's [rings](obstacles::rings) before the library was loaded.
    rings: BTreeSet<String>,
}

impl Lease {
    /// `None` if nothing can be counted in this process.
    pub(super) fn new(frees: bool) -> Option<Self> {
        descriptors::prepare()?;
        mappings::prepare()?;
        let mut spare = Spare::lock();
        let found = spare.0.iter().rposition(|stubs| stubs.account.frees == frees);
        let found = found.map(|index| spare.0.remove(index));
        drop(spare);
        let stubs = found.or_else(|| Stubs::new(frees))?;
        stubs.account.bytes.take();
        stubs.account.has_lent_memory.store(false, Relaxed);
        Some(Self { stubs, rings: if frees { obstacles::rings() } else { BTreeSet::new() } })
    }

    /// The address to bind the import `name` to, if it takes or gives back a resource.
    pub(super) fn replacement(&self, name: &str) -> Option<usize> {
        let index = match FUNCTIONS.iter().position(|it| it.name == name) {
            Some(index) => heap::is_measurable().then_some(index)?,
            None => {
                let index = CALLS.iter().position(|it| it.name == name)?;
                self.stubs.calls[index].exists().then_some(FUNCTIONS.len() + index)?
            }
        };
        Some(self.stubs.code + index * STUB_SIZE)
    }

    /// Empties the account, and returns what the library has left behind.
    ///
    /// # Safety
    /// The library must be unmapped. With `free`, no other code may use what it left.
    pub(super) unsafe fn settle(&self, free: bool) -> LeftBehind {
        let account = self.stubs.account;
        let free = free && account.frees;
        // SAFETY: the caller's promises. The descriptors are closed first, because the kernel may
        // use the library's memory for as long as they are open.
        let (descriptors, (mappings, mapped_bytes), in_blocks) = unsafe {
            (
                descriptors::settle(account.id(), free),
                mappings::settle(account.id(), free),
                heap::settle(&account.blocks, free),
            )
        };
        let heap_bytes = in_blocks + account.bytes.take();
        let why =
            || "closing a descriptor could release the process's locks on its file".to_owned();
        let why_not_freed = descriptors.has_locks.then(why);
        LeftBehind {
            descriptors: descriptors.count,
            mappings,
            mapped_bytes,
            heap_bytes,
            why_not_freed,
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        Spare::lock().0.push(self.stubs);
    }
}
