//! Interfaces that extend others.
//!
//! An interface's list of methods has its own methods first, and then those of each supertrait,
//! depth first. A handle dereferences from one interface's methods to the next interface's in that
//! same order, and the type of each step records where in the list its methods start. So an
//! inherited method is called by its index, and costs no more than any other method.

use std::marker::PhantomData;
use std::mem::MaybeUninit;

use super::caller::Caller;
use crate::plugin::boundary::interface::Interface;

/// Where one interface's methods are in the list of the handle's interface.
pub trait Position: 'static {
    /// The index of that interface's first method.
    const INDEX: usize;
    /// The interfaces that come after that interface and its supertraits.
    type Rest: Interfaces;
}

/// The position of the handle's own interface.
pub struct First;

impl Position for First {
    const INDEX: usize = 0;
    type Rest = ();
}

/// The position after the `N` methods at `At`.
pub struct After<At, const N: usize, Rest>(PhantomData<(At, Rest)>);

impl<At: Position, const N: usize, Rest: Interfaces> Position for After<At, N, Rest> {
    const INDEX: usize = At::INDEX + N;
    type Rest = Rest;
}

/// A list of interfaces: `()`, or a [`Then`].
pub trait Interfaces: 'static {
    /// The methods of the first interface in the list, which come after the `N` methods at `At`.
    /// This type is a transparent wrapper of a `Caller`.
    type Methods<const PINNED: bool, At: Position, const N: usize>;
}

pub struct Then<I: ?Sized, Rest>(PhantomData<(Rest, I)>);

impl<I: Interface + ?Sized, Rest: Interfaces> Interfaces for Then<I, Rest> {
    type Methods<const PINNED: bool, At: Position, const N: usize> =
        I::MethodsAt<PINNED, After<At, N, Rest>>;
}

impl Interfaces for () {
    type Methods<const PINNED: bool, At: Position, const N: usize> = NoMoreMethods;
}

#[repr(transparent)]
pub struct NoMoreMethods(Caller);

/// Joins the tables of an interface and its supertraits, which have `N` entries in all.
pub const fn join<T: Copy, const N: usize>(mut tables: &[&[T]]) -> [T; N] {
    let (mut joined, mut len) = ([MaybeUninit::uninit(); N], 0);
    while let [table, rest @ ..] = tables {
        let mut index = 0;
        while index < table.len() {
            joined[len] = MaybeUninit::new(table[index]);
            (index, len) = (index + 1, len + 1);
        }
        tables = rest;
    }
    assert!(len == N);
    // SAFETY: all `N` entries have been written.
    unsafe { joined.as_ptr().cast::<[T; N]>().read() }
}
