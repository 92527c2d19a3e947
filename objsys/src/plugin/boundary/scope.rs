//! Storage that lasts for one call.

#[cfg(test)]
mod tests;

use std::alloc::{Layout, handle_alloc_error};
use std::cell::Cell;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr::{self, NonNull};

use bumpalo::Bump;

use super::failure::Failure;
use super::value::added::Growth;
use super::value::depth::Depth;
use crate::plugin::abi::SliceMut;

/// Owns the temporary arrays that lent and lifted values point into. To *park* a value is to keep
/// it here until the call ends.
///
/// A call with only scalars and plain borrows parks nothing, and its scope compiles away.
#[derive(Default)]
pub struct Scope {
    /// Newest first, since later items may borrow from earlier ones.
    parked: Cell<Option<NonNull<Parked>>>,
    /// What is left of the stack memory that the scope began with. Most calls need no more.
    spare: Cell<Option<NonNull<[u8]>>>,
    /// Has whatever does not fit on the stack. [`drop_all`] drops it, out of line.
    arena: ManuallyDrop<Cell<Option<Box<Bump>>>>,
    check_utf8: bool,
    pub(super) depth: Depth,
    pub growth: Growth,
}

/// Stack memory for a scope's first arrays. It has room for the views of 32 strings.
type StackRoom = MaybeUninit<[u8; 512]>;

/// Sends changed items back to where they were copied from.
pub type WriteBack = unsafe fn(items: *mut [()], to: SliceMut) -> Result<(), Failure>;

/// Items in the scope that have to be dropped or written back.
struct Parked {
    older: Option<NonNull<Parked>>,
    items: *mut [()],
    drop: unsafe fn(*mut [()]),
    write_back: Option<(WriteBack, SliceMut)>,
}

// SAFETY: whoever parks an item promises that it may move to another thread.
unsafe impl Send for Scope {}

impl Scope {
    /// Memory for [`beginning_in`](Self::beginning_in).
    pub const STACK_ROOM: StackRoom = MaybeUninit::uninit();

    /// A scope that allocates only once `room` is full.
    ///
    /// # Safety
    ///
    /// `room` outlives the scope, and nothing else uses it until then.
    #[inline(always)]
    pub unsafe fn beginning_in(room: &mut StackRoom) -> Self {
        let scope = Self::default();
        let len = size_of_val(room);
        scope.spare.set(Some(NonNull::slice_from_raw_parts(NonNull::from(room).cast(), len)));
        scope
    }

    /// A scope for lifting values whose strings may not be UTF-8.
    #[inline(always)]
    pub fn checking_utf8(check_utf8: bool) -> Self {
        let mut scope = Self::default();
        scope.check_utf8 = check_utf8;
        scope
    }

    #[inline]
    pub fn checks_utf8(&self) -> bool {
        self.check_utf8
    }

    /// Room for `len` items, which lasts until the scope is dropped and does not move with it.
    #[inline]
    pub fn room<T>(&self, len: usize) -> *mut [T] {
        let layout = Layout::array::<T>(len).expect("an array is too large for memory");
        let room = self.take_spare(layout).unwrap_or_else(|| self.allocate(layout));
        ptr::slice_from_raw_parts_mut(room.as_ptr().cast(), len)
    }

    #[inline(always)]
    fn take_spare(&self, layout: Layout) -> Option<NonNull<u8>> {
        let spare = self.spare.get()?;
        let padding = spare.addr().get().wrapping_neg() % layout.align();
        let left = spare.len().checked_sub(padding + layout.size())?;
        // SAFETY: the padding and the size together are within `spare`.
        let (taken, rest) = unsafe {
            let taken = spare.cast::<u8>().add(padding);
            (taken, taken.add(layout.size()))
        };
        self.spare.set(Some(NonNull::slice_from_raw_parts(rest, left)));
        Some(taken)
    }

    /// The work that is out of line gets no reference to the scope, which can so stay in registers.
    #[inline(always)]
    fn allocate(&self, layout: Layout) -> NonNull<u8> {
        #[inline(never)]
        fn allocate_in(arena: Option<Box<Bump>>, layout: Layout) -> (Box<Bump>, NonNull<u8>) {
            let arena = arena.unwrap_or_default();
            let room =
                arena.try_alloc_layout(layout).unwrap_or_else(|_| handle_alloc_error(layout));
            (arena, room)
        }
        let (arena, room) = allocate_in(self.arena.take(), layout);
        self.arena.set(Some(arena));
        room
    }

    /// Takes over `items`, to drop them with the scope.
    ///
    /// # Safety
    ///
    /// `items` came from this scope's [`room`](Self::room), have been initialized, and may move to
    /// another thread. Whatever their destructors use outlives the scope, or was parked in it earlier.
    #[inline]
    pub unsafe fn adopt<T>(&self, items: *mut [T], write_back: Option<(WriteBack, SliceMut)>) {
        unsafe fn drop<T>(items: *mut [()]) {
            // SAFETY: these are the items below, with their length, and they are dropped once.
            unsafe { (items as *mut [T]).drop_in_place() }
        }
        if !std::mem::needs_drop::<T>() && write_back.is_none() {
            return;
        }
        let items = ptr::slice_from_raw_parts_mut(items.cast(), items.len());
        let (parked, older) = (self.room::<Parked>(1).cast::<Parked>(), self.parked.get());
        // SAFETY: it is room for one.
        unsafe { parked.write(Parked { older, items, drop: drop::<T>, write_back }) };
        self.parked.set(NonNull::new(parked));
    }

    /// Keeps `item` in place until the scope is dropped.
    ///
    /// # Safety
    ///
    /// `item` may move to another thread. Whatever its destructor uses outlives the scope, or was
    /// parked in it earlier.
    #[inline]
    pub unsafe fn park<T>(&self, item: T) -> *mut T {
        let room = self.room::<T>(1);
        // SAFETY: the room is filled first, and the caller promises the rest.
        unsafe {
            room.cast::<T>().write(item);
            self.adopt(room, None);
        }
        room.cast()
    }

    /// Ends a call that succeeded, by sending back every `&mut` slice that had to be copied.
    #[inline(always)]
    pub fn finish(self) -> Result<(), Failure> {
        let mut next = self.parked.get();
        while let Some(parked) = next {
            // SAFETY: the list is in the scope. The function was parked with these items, which
            // nothing borrows any more, and the call that lent `to` has not returned.
            unsafe {
                let Parked { older, items, write_back, .. } = parked.read();
                if let Some((write_back, to)) = write_back {
                    write_back(items, to)?;
                }
                next = older;
            }
        }
        Ok(())
    }
}

impl Drop for Scope {
    #[inline(always)]
    fn drop(&mut self) {
        let (parked, arena) = (self.parked.get(), self.arena.take());
        if parked.is_some() || arena.is_some() {
            // SAFETY: the list is in the stack room or in this arena, and nothing borrows from a
            // scope that is being dropped.
            unsafe { drop_all(parked, arena) };
        }
    }
}

/// # Safety
///
/// The list and its items live at least as long as `_arena`, and are not used again.
#[inline(never)]
unsafe fn drop_all(newest: Option<NonNull<Parked>>, _arena: Option<Box<Bump>>) {
    /// The items that are left. If a destructor panics, they are dropped as the panic unwinds.
    struct Rest(Option<NonNull<Parked>>);

    impl Rest {
        fn drop_items(&mut self) {
            while let Some(parked) = self.0 {
                // SAFETY: the function was parked with these items, and all newer ones are gone.
                // The items leave the list first, so they are dropped only once.
                unsafe {
                    let Parked { older, items, drop, .. } = parked.read();
                    self.0 = older;
                    drop(items);
                }
            }
        }
    }

    impl Drop for Rest {
        fn drop(&mut self) {
            self.drop_items();
        }
    }

    Rest(newest).drop_items();
}
