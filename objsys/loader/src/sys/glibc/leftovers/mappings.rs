//! Which library mapped each range of addresses.
//!
//! Signal handlers and forked children map memory, so recording a mapping takes no lock and
//! allocates nothing. The record is a tree like a page table. An entry at any level can name the
//! owner of all its addresses, so a large range needs few nodes. Nodes are never freed. They are
//! used again when the kernel reuses their addresses.

use std::ops::Range;
use std::ptr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::reserved::Reserved;
use crate::sys::glibc::process;

/// The bits of an address that each level takes.
const LEVEL: u32 = 9;
/// An entry of the root stands for `1 << TOP` bytes, and one of the lowest level for 4 KiB.
const TOP: u32 = 12 + 4 * LEVEL;
/// Enough for 16 GiB of addresses that are divided into single pages. Beyond that, ranges are
/// forgotten, and so are never unmapped.
const NODE_LIMIT: usize = 8192;

const NOBODY: usize = 0;

/// An even entry is the ID of an owner. An odd entry points to a child node, and is twice that
/// node's index, plus one.
type Node = [AtomicUsize; 1 << LEVEL];

// SAFETY: zeros are a valid node.
static NODES: Reserved<Node, NODE_LIMIT> = unsafe { Reserved::new() };
static LAST_NODE: AtomicUsize = AtomicUsize::new(0);

/// The kernel orders one owner of an address before the next. So the only race is between the
/// owners of neighbouring ranges, when both try to split an entry that they share.
struct Tree<'a> {
    /// The first is the root.
    nodes: &'a [Node],
    last_node: &'a AtomicUsize,
}

fn tree() -> Tree<'static> {
    Tree { nodes: NODES.get(), last_node: &LAST_NODE }
}

impl Tree<'_> {
    fn child(&self, entry: usize) -> Option<&Node> {
        (entry % 2 == 1).then(|| &self.nodes[entry / 2])
    }

    /// Adds a node whose addresses all belong to `owner`, and returns the entry that points to it.
    fn add_node(&self, owner: usize) -> Option<usize> {
        let index = self.last_node.fetch_add(1, Relaxed) + 1;
        self.nodes.get(index)?.iter().for_each(|entry| entry.store(owner, Relaxed));
        Some(2 * index + 1)
    }

    /// Gives `range`, which is of whole pages, to `owner`.
    fn set(&self, range: &Range<usize>, owner: usize) {
        if !range.is_empty() {
            self.set_below(&self.nodes[0], 0, TOP, range, owner);
        }
    }

    /// The node begins at the address `base`, and each of its entries has `1 << shift` bytes.
    fn set_below(&self, node: &Node, base: usize, shift: u32, range: &Range<usize>, owner: usize) {
        let (first, last) =
            (range.start.saturating_sub(base) >> shift, (range.end - 1 - base) >> shift);
        for (index, entry) in node.iter().enumerate().take(last + 1).skip(first) {
            let start = base + (index << shift);
            let is_whole = range.start <= start && start + (1 << shift) <= range.end;
            let mut value = entry.load(Acquire);
            while value != owner && self.child(value).is_none() {
                let new = if is_whole { Some(owner) } else { self.add_node(value) };
                // The exchange pairs with every load of an entry, so a new node is seen filled.
                match entry.compare_exchange(value, new.unwrap_or(NOBODY), AcqRel, Acquire) {
                    Ok(_) => value = new.unwrap_or(owner),
                    Err(now) => value = now,
                }
            }
            if let Some(child) = self.child(value) {
                self.set_below(child, start, shift - LEVEL, range, owner);
            }
        }
    }

    fn owner(&self, address: usize) -> usize {
        let (mut entry, mut shift) = (1, TOP + LEVEL);
        while let Some(node) = self.child(entry) {
            shift -= LEVEL;
            entry = node[(address >> shift) % node.len()].load(Acquire);
        }
        entry
    }

    /// The ranges of `owner`, in order. Neighbours are joined.
    fn ranges(&self, owner: usize) -> Vec<Range<usize>> {
        let mut found = Vec::new();
        self.find_below(&self.nodes[0], 0, TOP, owner, &mut found);
        found
    }

    fn find_below(
        &self,
        node: &Node,
        base: usize,
        shift: u32,
        owner: usize,
        found: &mut Vec<Range<usize>>,
    ) {
        for (index, entry) in node.iter().enumerate() {
            let (start, value) = (base + (index << shift), entry.load(Acquire));
            if let Some(child) = self.child(value) {
                self.find_below(child, start, shift - LEVEL, owner, found);
            } else if value == owner {
                let from = found.pop_if(|last| last.end == start).map_or(start, |last| last.start);
                found.push(from..start + (1 << shift));
            }
        }
    }
}

/// Makes the tree, unless there is no memory for it. Call this before any other function here.
pub(super) fn prepare() -> Option<()> {
    NODES.prepare()
}

/// The whole pages that a call covers. The range is empty for arguments that the kernel refuses,
/// since such a call changes nothing.
fn pages(start: usize, length: usize) -> Range<usize> {
    let page = process::page_size();
    let end = start.checked_add(length).and_then(|end| end.checked_next_multiple_of(page));
    start
        ..end
            .filter(|&end| start.is_multiple_of(page) && end <= 1 << (TOP + LEVEL))
            .unwrap_or(start)
}

/// `owner` must be even.
pub(super) fn insert(start: usize, length: usize, owner: usize) {
    tree().set(&pages(start, length), owner);
}

/// Forgets a range, and returns the previous owner of the address `start`, or zero.
pub(super) fn remove(start: usize, length: usize) -> usize {
    let (tree, range) = (tree(), pages(start, length));
    let owner = if range.is_empty() { NOBODY } else { tree.owner(start) };
    tree.set(&range, NOBODY);
    owner
}

pub(super) fn is_owned_by(address: usize, owner: usize) -> bool {
    tree().owner(address) == owner
}

/// Forgets the mappings of `owner`, and unmaps them if `unmap` is true. Returns the number and the
/// total size of the mappings that remain.
///
/// # Safety
/// With `unmap`, no other code may use those mappings, or have unmapped them.
pub(super) unsafe fn settle(owner: usize, unmap: bool) -> (usize, u64) {
    let mut own = tree().ranges(owner);
    own.iter().for_each(|range| tree().set(range, NOBODY));
    if unmap {
        // SAFETY: the caller's promise.
        own.retain(
            |it| unsafe { libc::munmap(ptr::with_exposed_provenance_mut(it.start), it.len()) } != 0,
        );
    }
    (own.len(), own.iter().map(|range| range.len() as u64).sum())
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: usize = 4096;

    fn with_tree(nodes: usize, test: impl FnOnce(&Tree)) {
        let nodes: Vec<Node> =
            (0..nodes).map(|_| [const { AtomicUsize::new(0) }; 1 << LEVEL]).collect();
        test(&Tree { nodes: &nodes, last_node: &AtomicUsize::new(0) });
    }

    #[test]
    fn it_agrees_with_a_plain_list_of_pages() {
        // The pages lie on both sides of a boundary of every level.
        let (mut model, base) = (vec![NOBODY; 4000], (1 << TOP) - 2000 * PAGE);
        let mut random = fastrand::Rng::with_seed(1);
        with_tree(32, |tree| {
            for _ in 0..300 {
                let (start, owner) = (random.usize(..4000), 2 * random.usize(..3));
                let longest = random.choice([3, 2000]).unwrap();
                let end = (start + random.usize(..longest)).min(4000);
                model[start..end].fill(owner);
                tree.set(&(base + start * PAGE..base + end * PAGE), owner);
                assert_eq!(tree.owner(base + start * PAGE), model[start]);
                let found = tree.ranges(2).into_iter().flat_map(|range| range.step_by(PAGE));
                assert!(
                    found.eq((0..4000).filter(|&it| model[it] == 2).map(|it| base + it * PAGE))
                );
            }
        });
    }

    #[test]
    fn a_tree_with_no_nodes_left_forgets_more_than_it_was_told_to() {
        const HUGE: usize = PAGE << LEVEL;
        with_tree(4, |tree| {
            tree.set(&(HUGE..4 * HUGE), 2);
            tree.set(&(2 * HUGE..2 * HUGE + PAGE), 4);
            assert_eq!(tree.ranges(2), [HUGE..2 * HUGE, 3 * HUGE..4 * HUGE]);
            assert_eq!(tree.ranges(4), []);
        });
    }
}
