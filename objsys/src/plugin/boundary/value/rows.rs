//! `&mut [&mut [T]]`, such as the channels of an audio buffer.
//!
//! Each row is lent like any `&mut [T]`, so plain items are never copied. The receiver may also
//! reorder, shorten or split the rows. In the write-back, each side locates every new row within
//! one of the rows that it started with. So the lender never ends up with a pointer into the
//! receiver's memory.

use std::ffi::c_void;
use std::ptr;

use super::mutable::{hand_back, pointer_in};
use super::sequence::lend_items;
use super::{Failure, Scope, Value};
use crate::plugin::abi::{Outcome, Slice, SliceMut};
use crate::plugin::boundary::failure::conclude_unit;

/// The lender's list of rows, and each row as it was lent, with the address of its view.
struct LentRows<T> {
    list: *mut [*mut [T]],
    lent: *const [(*mut [T], usize)],
}

/// # Safety
///
/// As for [`Value::__lend_mut`].
pub unsafe fn lend<T: Value>(list: *mut [&mut [T]], scope: &Scope) -> Result<SliceMut, Failure> {
    // SAFETY: the caller's promise. The origin has only pointers, so its destructor uses nothing.
    unsafe {
        let views = lend_items(&*list, scope)?;
        let rows = (*list).iter().zip(views.items::<SliceMut>());
        let lent = scope.room::<(*mut [T], usize)>(list.len());
        for (index, (row, view)) in rows.enumerate() {
            lent.cast::<(*mut [T], usize)>().add(index).write((pointer_in(row), view.ptr.addr()));
        }
        let origin = LentRows { list: list as *mut [*mut [T]], lent };
        Ok(SliceMut {
            ptr: views.ptr.cast_mut(),
            len: views.len,
            write_back: Some(store::<T>),
            origin: scope.park(origin).cast(),
        })
    }
}

/// # Safety
///
/// As for [`Value::__lift_mut`].
pub unsafe fn lift<'a, T: Value>(
    raw: &SliceMut,
    scope: &Scope,
) -> Result<*mut [&'a mut [T]], Failure> {
    // The method may change the first half. The second half keeps the original rows, for
    // comparison.
    let rows = scope.room::<*mut [T]>(2 * raw.len);
    // SAFETY: the caller's promise. Both halves are filled, with pointers, which have no destructors.
    unsafe {
        for (index, view) in (Slice { ptr: raw.ptr, len: raw.len }).items().iter().enumerate() {
            let row: *mut [T] = <&mut [T]>::__lift(view, scope)?;
            rows.cast::<*mut [T]>().add(index).write(row);
            rows.cast::<*mut [T]>().add(raw.len + index).write(row);
        }
        scope.adopt(rows, Some((send_back::<T>, *raw)));
    }
    Ok(ptr::slice_from_raw_parts_mut(rows.cast(), raw.len))
}

/// The receiver's half of a write-back.
///
/// # Safety
///
/// `rows` were parked by [`lift`] from `to`, which is still lent.
unsafe fn send_back<T: Value>(rows: *mut [()], to: SliceMut) -> Result<(), Failure> {
    // SAFETY: the caller's promise.
    let ((after, before), views) = unsafe {
        let views = Slice { ptr: to.ptr, len: to.len }.items::<SliceMut>();
        ((*(rows as *const [*mut [T]])).split_at(to.len), views)
    };
    if after == before {
        return Ok(());
    }
    let known = KnownRows::new(before.iter().map(|row| (row.addr(), row.len())), size_of::<T>());
    let view_of = |row: &*mut [T]| {
        let (index, start) = known.locate(row.addr(), row.len())?;
        let ptr = views[index].ptr.wrapping_byte_add(start * size_of::<T::Raw>());
        Ok(SliceMut { ptr, len: row.len(), ..views[index] })
    };
    let changed = after.iter().map(view_of).collect::<Result<Vec<_>, Failure>>()?;
    // SAFETY: the caller's promise, and there is a view for each row.
    unsafe { hand_back::<SliceMut>(Slice::new(&changed), to) }
}

/// The lender's half of a write-back.
unsafe extern "C" fn store<T: Value>(origin: *mut c_void, views: Slice) -> Outcome {
    conclude_unit(|| {
        // SAFETY: the ABI has the receiver pass `origin`, and views of rows.
        let (list, lent, views) = unsafe {
            let LentRows { list, lent } = &*origin.cast::<LentRows<T>>();
            (list, &**lent, views.items::<SliceMut>())
        };
        let spans = lent.iter().map(|(row, view)| (*view, row.len()));
        let known = KnownRows::new(spans, size_of::<T::Raw>());
        let row_of = |view: &SliceMut| {
            let (index, start) = known.locate(view.ptr.addr(), view.len)?;
            let first = lent[index].0.cast::<T>().wrapping_add(start);
            Ok(ptr::slice_from_raw_parts_mut(first, view.len))
        };
        let rows = views.iter().map(row_of).collect::<Result<Vec<_>, Failure>>()?;
        // SAFETY: the list is still lent. Each new row is part of an old one, so it lives as long,
        // and the receiver had them all as exclusive borrows, so no two overlap.
        unsafe { (**list).copy_from_slice(&rows) };
        Ok(())
    })
}

/// The rows that one side began with.
struct KnownRows {
    /// The address, length and index of each row that has items, by address.
    spans: Vec<(usize, usize, usize)>,
    item_size: usize,
}

impl KnownRows {
    fn new(rows: impl Iterator<Item = (usize, usize)>, item_size: usize) -> Self {
        let spans = rows.enumerate().map(|(index, (address, len))| (address, len, index));
        let mut spans: Vec<_> = spans.filter(|(_, len, _)| *len > 0).collect();
        spans.sort_unstable();
        Self { spans, item_size }
    }

    /// The index of the row that contains these items, and their offset in it.
    fn locate(&self, address: usize, len: usize) -> Result<(usize, usize), Failure> {
        if len == 0 {
            return Ok((0, 0));
        }
        let earlier = &self.spans[..self.spans.partition_point(|span| span.0 <= address)];
        let found = earlier.last().and_then(|&(first, available, index)| {
            let start = (address - first).checked_div(self.item_size)?;
            (start.checked_add(len)? <= available).then_some((index, start))
        });
        found.ok_or_else(|| {
            Failure::failed("a row of a `&mut [&mut [T]]` was replaced by one that was not in it")
        })
    }
}
