//! The set of a library's live heap blocks.
//!
//! The set has one byte for each address at which a block could begin, in a tree like a page table.
//! Only a block's owner touches that block's byte. So adding or removing a block is a plain store,
//! with no lock and no per-thread state. The tree takes a sixteenth as much memory as the address
//! range that the blocks are spread over.

use std::alloc::{self, Layout};
use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU8};

/// How many bits of an address each level uses, from the lowest bits up. The lowest `ALIGNMENT`
/// bits are zero in every block's address.
const ALIGNMENT: u32 = 4;
const LEAF: u32 = 16;
const BRANCH: u32 = 14;
/// The bits that are zero in every address that the tree has a byte for.
const OUTSIDE: usize = !(((1 << (LEAF + 2 * BRANCH)) - 1) << ALIGNMENT);

type Leaf = [AtomicU8; 1 << LEAF];
type Branch<T> = [AtomicPtr<T>; 1 << BRANCH];
type Root = Branch<Branch<Leaf>>;

/// A block that cannot be recorded, for lack of memory or because of its address, is left out and
/// is never freed.
pub(super) struct Blocks(AtomicPtr<Root>);

/// The node that `link` points to.
#[inline(always)]
fn follow<T>(link: &AtomicPtr<T>) -> Option<&T> {
    // SAFETY: a link is null or owns a node, and only `clear`, which runs alone, frees nodes.
    // `Acquire` pairs with the exchange in `follow_or_add`, so a new node is seen as zeros.
    unsafe { link.load(Acquire).as_ref() }
}

/// As [`follow`], but adds a node if there is none. `T` is one of the node types above.
fn follow_or_add<T>(link: &AtomicPtr<T>) -> Option<&T> {
    if follow(link).is_none() {
        // SAFETY: a node's size is not zero, and zeros are a valid node. A thread that loses the
        // race frees the node that it allocated.
        unsafe {
            let new = alloc::alloc_zeroed(Layout::new::<T>());
            if !new.is_null()
                && link.compare_exchange(ptr::null_mut(), new.cast(), AcqRel, Acquire).is_err()
            {
                alloc::dealloc(new, Layout::new::<T>());
            }
        }
    }
    follow(link)
}

/// Takes the node away from `link`.
///
/// # Safety
/// No other thread may use the tree.
unsafe fn detach<T>(link: &AtomicPtr<T>) -> Option<Box<T>> {
    follow(link)?;
    // SAFETY: the link owned the node, which was allocated as a `Box` would be.
    Some(unsafe { Box::from_raw(link.swap(ptr::null_mut(), Relaxed)) })
}

#[inline(always)]
fn indices(address: usize) -> [usize; 3] {
    let rest = address >> ALIGNMENT;
    [(rest >> (LEAF + BRANCH)) % (1 << BRANCH), (rest >> LEAF) % (1 << BRANCH), rest % (1 << LEAF)]
}

// The allocator orders one owner's use of an address before the next one's, so the bytes need no
// ordering of their own.
impl Blocks {
    pub(super) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    #[inline(always)]
    fn byte(&self, address: usize) -> Option<&AtomicU8> {
        let [high, middle, low] = indices(address);
        let leaf = follow(&follow(&follow(&self.0)?[high])?[middle])?;
        (address & OUTSIDE == 0).then(|| &leaf[low])
    }

    #[inline(always)]
    pub(super) fn insert(&self, block: *mut c_void) {
        match self.byte(block.expose_provenance()) {
            Some(byte) => byte.store(1, Relaxed),
            None => _ = self.grow_and_insert(block.addr()),
        }
    }

    /// The tree never has a leaf for the lowest addresses, so a null pointer always comes here, and
    /// is ignored.
    #[cold]
    #[inline(never)]
    fn grow_and_insert(&self, address: usize) -> Option<()> {
        if address & OUTSIDE == 0 && address >> (ALIGNMENT + LEAF) != 0 {
            let [high, middle, low] = indices(address);
            let branch = follow_or_add(&follow_or_add(&self.0)?[high])?;
            follow_or_add(&branch[middle])?[low].store(1, Relaxed);
        }
        Some(())
    }

    #[inline(always)]
    pub(super) fn remove(&self, block: *mut c_void) {
        if let Some(byte) = self.byte(block.addr()) {
            byte.store(0, Relaxed);
        }
    }

    /// Calls `visit` on every block, in order of address.
    ///
    /// # Safety
    /// No other thread may use the set meanwhile.
    pub(super) unsafe fn for_each(&self, mut visit: impl FnMut(*mut c_void)) {
        fn nodes<T>(branch: &Branch<T>) -> impl Iterator<Item = (usize, &T)> {
            branch.iter().enumerate().filter_map(|(index, link)| Some((index, follow(link)?)))
        }

        for (high, branch) in follow(&self.0).into_iter().flat_map(nodes) {
            for (middle, leaf) in nodes(branch) {
                // SAFETY: a leaf is plain bytes while no other thread uses it.
                let (groups, _) =
                    unsafe { &*leaf.as_ptr().cast::<[u8; 1 << LEAF]>() }.as_chunks::<64>();
                let first = ((high << BRANCH) + middle) << LEAF;
                for (group, bytes) in groups.iter().enumerate().filter(|(_, it)| **it != [0; 64]) {
                    for index in (0..64).filter(|&index| bytes[index] != 0) {
                        visit(ptr::with_exposed_provenance_mut(
                            (first + group * 64 + index) << ALIGNMENT,
                        ));
                    }
                }
            }
        }
    }

    /// Empties the set, and frees the tree.
    ///
    /// # Safety
    /// No other thread may use the set meanwhile.
    pub(super) unsafe fn clear(&self) {
        // SAFETY: the caller's promise.
        unsafe {
            for branch in
                detach(&self.0).iter().flat_map(|root| root.iter()).filter_map(|it| detach(it))
            {
                branch.iter().for_each(|leaf| drop(detach(leaf)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_set() {
        let (blocks, mut model) = (Blocks::new(), BTreeSet::new());
        let mut random = fastrand::Rng::with_seed(1);
        let regions = [1 << 20, 0x5555_5555_0000, 0x7fff_ffe0_0000, (1 << 48) - (2 << 20)];
        for _ in 0..20_000 {
            let address = random.choice(regions).unwrap() + random.usize(..2048) * 1008;
            if random.bool() {
                blocks.insert(ptr::without_provenance_mut(address));
                model.insert(address);
            } else {
                blocks.remove(ptr::without_provenance_mut(address));
                model.remove(&address);
            }
        }
        // These have no byte, and must not be taken for a neighbour.
        let first = *model.first().unwrap();
        for address in [0, first + 8, first + 24, first + (1 << 48)] {
            blocks.insert(ptr::without_provenance_mut(address));
            blocks.remove(ptr::without_provenance_mut(address));
        }
        let mut drained = Vec::new();
        // SAFETY: there is no other thread.
        unsafe {
            blocks.for_each(|block| drained.push(block.addr()));
            blocks.clear();
            blocks.for_each(|_| panic!("a block is left"));
        }
        assert_eq!(drained, Vec::from_iter(model));
    }
}
