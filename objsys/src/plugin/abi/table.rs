//! Reading a table that another image built, which may be older or newer than this one.

use std::mem::{MaybeUninit, offset_of};

use super::logging::Logging;
use super::store::Stores;
use super::{Class, Creation, Host, Plugin, Vtable};

/// A struct that begins with its own size, and may gain fields at its end.
///
/// # Safety
///
/// The struct is `repr(C)`, and its first field is a `usize`. Each field after the first
/// [`REQUIRED`](Self::REQUIRED) bytes consists of whole words, and is valid when they are zero: an
/// `Option` of a function, a raw pointer, a `Slice` or a `usize`.
pub unsafe trait Table: Sized {
    /// The size of the fields that every version of the table has. It never changes.
    const REQUIRED: usize;
}

/// Copies a table. Fields that it lacks are null, and fields that this build does not know are
/// left out. The result is `None` if the pointer is null, or the table lacks a required field.
///
/// # Safety
///
/// `table` is null, or points to as many bytes of some version of `T` as its first word says.
pub unsafe fn read<T: Table>(table: *const T) -> Option<T> {
    // SAFETY: the caller's promise.
    let size = *unsafe { table.cast::<usize>().as_ref() }?;
    if size < T::REQUIRED {
        return None;
    }
    // Only whole words are copied, because part of a pointer would be neither null nor valid.
    let known = size.min(size_of::<T>()) / size_of::<usize>() * size_of::<usize>();
    let mut copy = MaybeUninit::<T>::zeroed();
    // SAFETY: both sides have `known` bytes. They cover the required fields, and by the contract
    // of `Table` the others may stay zero.
    unsafe {
        copy.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(table.cast(), known);
        Some(copy.assume_init())
    }
}

/// Implements [`Table`] for structs whose last required field is one word long.
macro_rules! tables {
    ($($table:ident requires $last:ident,)*) => {$(
        // SAFETY: each is `repr(C)` and begins with its size. `docs/abi.md` allows only nullable
        // fields after the one named here.
        unsafe impl Table for $table {
            const REQUIRED: usize = offset_of!($table, $last) + size_of::<usize>();
        }
    )*};
}

tables! {
    Class requires create,
    Creation requires directory,
    Host requires extension,
    Logging requires close_span,
    Stores requires release_counter,
    Vtable requires destroy,
}

// SAFETY: as in `tables!`.
unsafe impl Table for Plugin {
    const REQUIRED: usize = offset_of!(Plugin, stop);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq)]
    #[repr(C)]
    struct Sample {
        size: usize,
        first: usize,
        added: usize,
    }

    tables!(Sample requires first,);

    const WORD: usize = size_of::<usize>();

    fn read_words(size: usize) -> Option<(usize, usize)> {
        let words = [size, 1, usize::MAX, 3];
        // SAFETY: no size below is more than that of `words`.
        unsafe { read(words.as_ptr().cast::<Sample>()) }.map(|it| (it.first, it.added))
    }

    #[test]
    fn missing_fields_are_null_and_unknown_ones_are_ignored() {
        assert_eq!(read_words(2 * WORD - 1), None);
        assert_eq!(read_words(2 * WORD), Some((1, 0)));
        assert_eq!(read_words(3 * WORD - 1), Some((1, 0)));
        assert_eq!(read_words(3 * WORD), Some((1, usize::MAX)));
        assert_eq!(read_words(4 * WORD), Some((1, usize::MAX)));
    }

    #[test]
    fn what_is_required_is_what_version_1_required() {
        let required = [
            Class::REQUIRED,
            Creation::REQUIRED,
            Host::REQUIRED,
            Logging::REQUIRED,
            Plugin::REQUIRED,
            Vtable::REQUIRED,
        ];
        assert_eq!(required.map(|size| size / WORD), [3, 6, 6, 11, 3, 4]);
    }
}
