//! How the macros convert between the type that a user wrote and the [`Value`] that crosses the
//! boundary in its place.

use std::marker::PhantomData;
use std::mem::{self, ManuallyDrop};
use std::ptr;

use super::{Failure, Lift, Scope, Serde, Type, Value, forms};

/// Converts between the type that the user wrote, `Plain`, and the type that crosses, `Wire`.
///
/// # Safety
///
/// The two types have the same lifetimes. Unless `wire_ref` panics, they also have the same layout
/// and the same valid values.
pub unsafe trait Adapter {
    type Plain;
    type Wire;

    fn wire(plain: Self::Plain) -> Self::Wire;

    fn plain(wire: Self::Wire) -> Self::Plain;

    #[inline(always)]
    fn plain_ok<E>(wire: Result<Self::Wire, E>) -> Result<Self::Plain, E> {
        wire.map(Self::plain)
    }

    #[inline(always)]
    fn wire_ref(plain: &Self::Plain) -> &Self::Wire {
        // SAFETY: the promise of this trait.
        unsafe { &*ptr::from_ref(plain).cast() }
    }
}

/// For a type that crosses as itself.
pub struct Direct<T>(PhantomData<T>);

// SAFETY: the two are one type.
unsafe impl<T> Adapter for Direct<T> {
    type Plain = T;
    type Wire = T;

    #[inline(always)]
    fn wire(plain: T) -> T {
        plain
    }

    #[inline(always)]
    fn plain(wire: T) -> T {
        wire
    }

    #[inline(always)]
    fn plain_ok<E>(wire: Result<T, E>) -> Result<T, E> {
        wire
    }
}

/// A wrapper that says how its content crosses, or a borrow of such wrappers.
///
/// # Safety
///
/// `Self` has the layout, the valid values and the lifetimes of `Plain`.
pub unsafe trait Transparent {
    type Plain;
}

// SAFETY: it is `#[repr(transparent)]`.
unsafe impl<T> Transparent for Serde<T> {
    type Plain = T;
}

macro_rules! transparent_borrows {
    ($($wire:ty => $plain:ty,)*) => {$(
        // SAFETY: the two borrows point to types with the same layout and valid values.
        unsafe impl<'a, W: Transparent<Plain: 'a>> Transparent for $wire {
            type Plain = $plain;
        }
    )*};
}

transparent_borrows! {
    &'a W => &'a W::Plain,
    &'a mut W => &'a mut W::Plain,
    &'a [W] => &'a [W::Plain],
    &'a mut [W] => &'a mut [W::Plain],
}

/// For a type that crosses inside the wrapper `W`.
pub struct Wrapped<W>(PhantomData<W>);

// SAFETY: the promise of `Transparent`.
unsafe impl<W: Transparent> Adapter for Wrapped<W> {
    type Plain = W::Plain;
    type Wire = W;

    #[inline(always)]
    fn wire(plain: W::Plain) -> W {
        // SAFETY: the promise of `Transparent`, and the original is not dropped.
        unsafe { mem::transmute_copy(&ManuallyDrop::new(plain)) }
    }

    #[inline(always)]
    fn plain(wire: W) -> W::Plain {
        // SAFETY: as in `wire`.
        unsafe { mem::transmute_copy(&ManuallyDrop::new(wire)) }
    }
}

/// For a method's `Result`, whose `Ok` value crosses inside a wrapper, and whose error crosses as
/// itself.
pub struct WrappedOk<R>(PhantomData<R>);

// SAFETY: the lifetimes are those of the parts, and `wire_ref` panics.
unsafe impl<W: Transparent, E> Adapter for WrappedOk<Result<W, E>> {
    type Plain = Result<W::Plain, E>;
    type Wire = Result<W, E>;

    fn wire(plain: Self::Plain) -> Self::Wire {
        plain.map(Wrapped::wire)
    }

    fn plain(wire: Self::Wire) -> Self::Plain {
        wire.map(Wrapped::plain)
    }

    fn wire_ref(_: &Self::Plain) -> &Self::Wire {
        unreachable!("a result is converted by value")
    }
}

/// Acts as the adapter `A` if that adapter's type is a `Value`. If it is not, the build fails with
/// one error that says so. This type then supplies a stand-in, so that the rest of the generated
/// code causes no further errors.
pub struct Checked<A, const IS_VALUE: bool>(PhantomData<A>);

// SAFETY: it is `A` by another name.
unsafe impl<A: Adapter> Adapter for Checked<A, true> {
    type Plain = A::Plain;
    type Wire = A::Wire;

    #[inline(always)]
    fn wire(plain: A::Plain) -> A::Wire {
        A::wire(plain)
    }

    #[inline(always)]
    fn plain(wire: A::Wire) -> A::Plain {
        A::plain(wire)
    }

    #[inline(always)]
    fn plain_ok<E>(wire: Result<A::Wire, E>) -> Result<A::Plain, E> {
        A::plain_ok(wire)
    }

    #[inline(always)]
    fn wire_ref(plain: &A::Plain) -> &A::Wire {
        A::wire_ref(plain)
    }
}

// SAFETY: no `StandIn` can be made, and `wire_ref` panics.
unsafe impl<A: Adapter> Adapter for Checked<A, false> {
    type Plain = A::Plain;
    type Wire = StandIn<A::Plain>;

    fn wire(_: A::Plain) -> Self::Wire {
        unreachable!("the build has failed")
    }

    fn plain(wire: Self::Wire) -> A::Plain {
        match wire.0 {}
    }

    fn wire_ref(_: &A::Plain) -> &Self::Wire {
        unreachable!("the build has failed")
    }
}

pub struct StandIn<T>(std::convert::Infallible, PhantomData<fn() -> T>);

// SAFETY: no value of it exists.
unsafe impl<T> Value for StandIn<T> {
    type Raw = u8;
    const TYPE: &'static Type = &Type::Of(&forms::UNIT, &[]);

    fn __lend(&self, _: &Scope) -> Result<u8, Failure> {
        match self.0 {}
    }

    unsafe fn __lift(_: &u8, _: &Scope) -> Result<Self, Failure> {
        unreachable!("the build has failed")
    }
}

// SAFETY: no value of it exists.
unsafe impl<T> Lift<'_> for StandIn<T> {}

/// Tests whether a type is a `Value`. If `T` is one, `Probe::<T>::IS_VALUE` resolves to the
/// inherent constant below. Otherwise it resolves to the constant of [`NotValue`].
pub struct Probe<T: ?Sized>(PhantomData<T>);

impl<T: Value> Probe<T> {
    pub const IS_VALUE: bool = true;
}

pub trait NotValue {
    const IS_VALUE: bool = false;
}

impl<T: ?Sized> NotValue for Probe<T> {}
