//! Storage that lasts for one call.

use std::cell::Cell;
use std::ptr;

use super::failure::Failure;
use super::value::added::Growth;
use super::value::depth::Depth;
use crate::plugin::abi::SliceMut;

/// Keeps the temporary arrays that lent and lifted values point into.
///
/// A call with only scalars and plain borrows parks nothing, and its scope compiles away.
#[derive(Default)]
pub struct Scope {
    /// Newest first, since later items may borrow from earlier ones.
    parked: Cell<Option<Box<Parked>>>,
    check_utf8: bool,
    pub(super) depth: Depth,
    pub growth: Growth,
}

/// Sends changed items back to where they were copied from.
pub type WriteBack = unsafe fn(items: *mut [()], to: SliceMut) -> Result<(), Failure>;

struct Parked {
    older: Option<Box<Parked>>,
    items: *mut [()],
    free: unsafe fn(*mut [()]),
    write_back: Option<(WriteBack, SliceMut)>,
}

// SAFETY: a scope contains `Value`s, which are `Send`, and raw views of them.
unsafe impl Send for Scope {}

impl Scope {
    /// A scope for lifting values whose strings may not be UTF-8.
    pub fn checking_utf8(check_utf8: bool) -> Self {
        let (parked, depth, growth) = Default::default();
        Self { parked, check_utf8, depth, growth }
    }

    #[inline]
    pub fn checks_utf8(&self) -> bool {
        self.check_utf8
    }

    /// Keeps `items` in place until the scope is dropped.
    ///
    /// # Safety
    ///
    /// Whatever the items' destructors use outlives the scope, or was parked in it earlier.
    pub unsafe fn park<T>(
        &self,
        items: Vec<T>,
        write_back: Option<(WriteBack, SliceMut)>,
    ) -> *mut [T] {
        unsafe fn free<T>(items: *mut [()]) {
            // SAFETY: this is the box below, with its length, and it is freed once.
            drop(unsafe { Box::from_raw(items as *mut [T]) });
        }
        let items = Box::into_raw(items.into_boxed_slice());
        let erased = ptr::slice_from_raw_parts_mut(items.cast(), items.len());
        let older = self.parked.take();
        self.parked.set(Some(Box::new(Parked {
            older,
            items: erased,
            free: free::<T>,
            write_back,
        })));
        items
    }

    /// Ends a call that succeeded, by sending back every `&mut` slice that had to be copied.
    #[inline(always)]
    pub fn finish(mut self) -> Result<(), Failure> {
        let mut next = self.parked.get_mut().as_deref();
        while let Some(parked) = next {
            if let Some((write_back, to)) = parked.write_back {
                // SAFETY: the function was parked with these items, which nothing borrows any
                // more, and the call that lent `to` has not returned.
                unsafe { write_back(parked.items, to)? };
            }
            next = parked.older.as_deref();
        }
        Ok(())
    }
}

impl Drop for Scope {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(newest) = self.parked.take() {
            free_all(newest);
        }
    }
}

#[inline(never)]
fn free_all(newest: Box<Parked>) {
    let mut next = Some(newest);
    while let Some(mut parked) = next {
        next = parked.older.take();
        // SAFETY: the function was parked with these items, and all newer ones are gone.
        unsafe { (parked.free)(parked.items) };
    }
}
