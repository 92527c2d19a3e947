//! Copies the fields of structs, tuples and enums in place, so that a large one needs no stack.

use std::mem::{self, MaybeUninit};
use std::ptr;

use super::adapter::Adapter;
use super::{Failure, Scope, Value};

/// Walks through the fields of a view, in the order and at the offsets that C gives them.
pub struct RawFields {
    start: *mut u8,
    offset: usize,
}

impl RawFields {
    /// The fields of a struct's view.
    #[inline(always)]
    pub fn of<R>(raw: *const R) -> Self {
        Self { start: raw.cast_mut().cast(), offset: 0 }
    }

    /// The fields of an enum's view. They follow the tag, at an offset equal to the alignment of
    /// the whole view.
    #[inline(always)]
    fn after_tag<R>(raw: *const R) -> Self {
        Self::of(raw.wrapping_byte_add(align_of::<R>()))
    }

    /// Begins an enum's view with its tag.
    ///
    /// # Safety
    ///
    /// `out` is room for the view of an enum that has this tag.
    #[inline(always)]
    pub unsafe fn write_tag<R>(out: *mut R, tag: u32) -> Self {
        // SAFETY: the caller's promise.
        unsafe { out.cast::<u32>().write(tag) };
        Self::after_tag(out)
    }

    /// # Safety
    ///
    /// `raw` is the view of an enum.
    #[inline(always)]
    pub unsafe fn read_tag<R>(raw: &R) -> (u32, Self) {
        // SAFETY: the caller's promise.
        (unsafe { ptr::from_ref(raw).cast::<u32>().read() }, Self::after_tag(raw))
    }

    /// The address of the next field, whose view is an `R`.
    #[inline(always)]
    pub fn step<R>(&mut self) -> *mut R {
        let offset = self.offset.next_multiple_of(align_of::<R>());
        self.offset = offset + size_of::<R>();
        self.start.wrapping_add(offset).cast()
    }

    /// # Safety
    ///
    /// The view is being written, and its next field is a `T`.
    #[inline(always)]
    pub unsafe fn lend<T: Value>(&mut self, field: &T, scope: &Scope) -> Result<(), Failure> {
        // SAFETY: the caller's promise.
        unsafe { field.__lend_into(scope, self.step()) }
    }

    /// # Safety
    ///
    /// As for [`Filled::lift`], and the view's next field is a `T`.
    #[inline(always)]
    pub unsafe fn lift<T: Value>(
        &mut self,
        out: *mut T,
        scope: &Scope,
    ) -> Result<Filled<T>, Failure> {
        // SAFETY: the caller's promise.
        unsafe { Filled::lift(&*self.step(), scope, out) }
    }

    /// # Safety
    ///
    /// As for [`lift`](Self::lift), with an `A::Wire` as the next field. `A` is a field's adapter.
    #[inline(always)]
    pub unsafe fn lift_as<A: Adapter<Wire: Value>>(
        &mut self,
        out: *mut A::Plain,
        scope: &Scope,
    ) -> Result<Filled<A::Plain>, Failure> {
        // SAFETY: the caller's promise. The two types of a field's adapter have the same layout.
        unsafe { A::Wire::__lift_into(&*self.step(), scope, out.cast()).map(|()| Filled(out)) }
    }

    /// # Safety
    ///
    /// As for [`Value::__keep_unsent`], with the next field and `A` as for `lift_as`.
    #[inline(always)]
    pub unsafe fn keep_unsent<A: Adapter<Wire: Value>>(
        &mut self,
        new: *mut A::Plain,
        old: *mut A::Plain,
    ) -> usize {
        // SAFETY: as in `lift_as`.
        unsafe { A::Wire::__keep_unsent(&mut *new.cast(), &mut *old.cast(), &*self.step()) }
    }
}

/// Part of a value that is still being lifted. It is dropped if a later part fails or panics.
pub struct Filled<T: ?Sized>(*mut T);

impl<T: Value> Filled<T> {
    /// # Safety
    ///
    /// As for [`Value::__lift_into`], and `out` outlives the result.
    #[inline(always)]
    pub unsafe fn lift(raw: &T::Raw, scope: &Scope, out: *mut T) -> Result<Self, Failure> {
        // SAFETY: the caller's promise.
        unsafe { T::__lift_into(raw, scope, out)? };
        Ok(Self(out))
    }
}

impl<T> Filled<T> {
    /// # Safety
    ///
    /// `out` is room for a `T`, and outlives the result.
    pub unsafe fn write(out: *mut T, value: T) -> Self {
        // SAFETY: the caller's promise.
        unsafe { out.write(value) };
        Self(out)
    }

    /// Writes a field's default. The user's expression is in a closure, so that a `return` in it
    /// cannot leave the function that has promised to fill the whole value.
    ///
    /// # Safety
    ///
    /// As for [`write`](Self::write).
    pub unsafe fn write_default(out: *mut T, default: impl FnOnce() -> T) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::write(out, default()) }
    }

    /// Moves the part out. An enum's fields cannot be filled in place, so they are moved into it.
    #[inline(always)]
    pub fn take(self) -> T {
        let place = self.0;
        self.keep();
        // SAFETY: the part was filled, and nothing else will drop it.
        unsafe { place.read() }
    }
}

impl<T: ?Sized> Filled<T> {
    /// Leaves the part where it is, since the whole value now owns it.
    #[inline(always)]
    pub fn keep(self) {
        mem::forget(self);
    }
}

impl<T: ?Sized> Drop for Filled<T> {
    fn drop(&mut self) {
        // SAFETY: the part was filled, and was neither kept nor taken.
        unsafe { self.0.drop_in_place() }
    }
}

/// Lifts each of `raws`, one after another from `out`.
///
/// # Safety
///
/// As for [`Value::__lift_into`], for each item.
#[inline]
pub unsafe fn lift_each<T: Value>(
    raws: &[T::Raw],
    scope: &Scope,
    out: *mut T,
) -> Result<(), Failure> {
    // SAFETY: the caller's promise. A plain `T` is the same bytes as its view.
    unsafe {
        if T::PLAIN {
            ptr::copy_nonoverlapping(raws.as_ptr().cast(), out, raws.len());
            return Ok(());
        }
        let mut filled = Filled(ptr::slice_from_raw_parts_mut(out, 0));
        for (index, raw) in raws.iter().enumerate() {
            T::__lift_into(raw, scope, out.add(index))?;
            filled.0 = ptr::slice_from_raw_parts_mut(out, index + 1);
        }
        filled.keep();
    }
    Ok(())
}

/// Runs a function that makes a value in place, and returns the value.
///
/// # Safety
///
/// `fill` writes a `T` whenever it succeeds.
#[inline(always)]
pub unsafe fn by_value<T>(fill: impl FnOnce(*mut T) -> Result<(), Failure>) -> Result<T, Failure> {
    let mut value = MaybeUninit::uninit();
    fill(value.as_mut_ptr())?;
    // SAFETY: the caller's promise.
    Ok(unsafe { value.assume_init() })
}

#[cold]
pub fn bad_tag(name: &str, tag: u32) -> Failure {
    Failure::failed(format!("`{name}` has no variant with the tag {tag}"))
}
