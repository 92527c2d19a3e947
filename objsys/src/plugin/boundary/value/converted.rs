//! Types that cross as other types.

use std::fmt::Display;

use super::adapter::Transparent;
use super::record::by_value;
use super::{Failure, Lift, Owned, Scope, Type, Value};
use crate::plugin::abi::describe::member_key;

/// What `#[objsys(as = R)]` puts around a `T`.
#[repr(transparent)]
pub struct As<T, R>(T, std::marker::PhantomData<fn() -> R>);

// SAFETY: it is `#[repr(transparent)]`.
unsafe impl<T, R> Transparent for As<T, R> {
    type Plain = T;
}

// SAFETY: the view is that of an `R` which the scope keeps.
unsafe impl<T, R> Value for As<T, R>
where
    T: Send + Sync + 'static,
    R: Owned + for<'a> From<&'a T> + TryInto<T, Error: Display> + 'static,
{
    type Raw = R::Raw;
    const TYPE: &'static Type = R::TYPE;
    const IN_WORD: bool = R::IN_WORD;

    #[inline]
    fn __lend(&self, scope: &Scope) -> Result<R::Raw, Failure> {
        lend_temporary(R::from(&self.0), scope)
    }

    #[inline]
    unsafe fn __lift(raw: &R::Raw, scope: &Scope) -> Result<Self, Failure> {
        // SAFETY: the caller's promise about the view, and an `R` borrows nothing from it.
        let other = unsafe { R::__lift(raw, scope)? };
        let value = other.try_into().map_err(invalid(std::any::type_name::<T>()))?;
        Ok(Self(value, std::marker::PhantomData))
    }
}

// SAFETY: the result is made from an owned value.
unsafe impl<T, R> Lift<'_> for As<T, R> where Self: Value {}

/// Lends a value that was made just for this call. If the value has a destructor, the scope keeps
/// it until the call ends.
#[inline]
pub fn lend_temporary<T: Value + 'static>(value: T, scope: &Scope) -> Result<T::Raw, Failure> {
    if !std::mem::needs_drop::<T>() {
        // A view never points into the value's own bytes.
        return value.__lend(scope);
    }
    keep_in(scope, value).__lend(scope)
}

/// Has the scope keep a value that borrows nothing.
#[inline]
pub fn keep_in<T: Send + 'static>(scope: &Scope, value: T) -> &T {
    // SAFETY: a `'static` value's destructor uses nothing that could end, and the value stays in
    // place for as long as the scope is borrowed.
    unsafe { &*scope.park(value) }
}

/// Makes the failure for a view that is not a valid value of the type called `name`.
pub fn invalid<E: Display>(name: &str) -> impl Fn(E) -> Failure {
    move |cause| Failure::failed(format!("not a valid `{name}`: {cause}"))
}

/// Lends a borrowed value as if it were owned. This lets a view be built from borrowed parts,
/// without cloning them.
pub struct Inline<'a, T>(pub &'a T);

// SAFETY: the view is that of the `T`. It is never lifted, since it is not `Lift`.
unsafe impl<T: Value> Value for Inline<'_, T> {
    type Raw = T::Raw;
    const TYPE: &'static Type = T::TYPE;

    #[inline(always)]
    unsafe fn __lend_into(&self, scope: &Scope, out: *mut T::Raw) -> Result<(), Failure> {
        // SAFETY: the caller's promise.
        unsafe { self.0.__lend_into(scope, out) }
    }

    unsafe fn __lift(_: &T::Raw, _: &Scope) -> Result<Self, Failure> {
        unreachable!("it is only ever lent")
    }
}

/// Lends `parts`, a generic type whose parameters are [`Inline`]s, as the view of `M`, which is the
/// same type without the `Inline`s.
#[inline]
pub fn lend_as<M: Value, V: Value>(parts: V, scope: &Scope) -> Result<M::Raw, Failure> {
    const { assert!(member_key("", M::TYPE) == member_key("", V::TYPE)) };
    // SAFETY: two types with one description have one layout.
    unsafe { by_value(|out: *mut M::Raw| parts.__lend_into(scope, out.cast())) }
}

/// Makes each type a `Value` that has its own name, and crosses as another type.
///
/// The `lend` closure returns the other type's view. That view may point to anything that the value
/// owns or borrows, but not into the value's own bytes. The `lift` closure makes the value from the
/// other type. The optional `keep` closure implements [`Value::__keep_unsent`].
macro_rules! converted {
    ($(
        impl[$($generics:tt)*] $ty:ty as $name:expr => $other:ty {
            lend: |$this:pat_param, $scope:pat_param| $lend:expr,
            lift: |$value:pat_param| $lift:expr,
        }
    )*) => {$(
        const _: () = {
            use $crate::plugin::boundary::value::{Failure, Lift, Scope, Type, Value};

            // SAFETY: the description and the view are those of the other type.
            unsafe impl<$($generics)*> Value for $ty {
                type Raw = <$other as Value>::Raw;
                const TYPE: &'static Type = &Type::As($name, <$other as Value>::TYPE);
                const IN_WORD: bool = <$other as Value>::IN_WORD;

                #[inline]
                fn __lend(&self, $scope: &Scope) -> Result<Self::Raw, Failure> {
                    let $this = self;
                    $lend
                }

                #[inline]
                unsafe fn __lift(raw: &Self::Raw, scope: &Scope) -> Result<Self, Failure> {
                    // SAFETY: the caller's promise.
                    let $value = unsafe { <$other as Value>::__lift(raw, scope)? };
                    $lift
                }
            }

            // SAFETY: safe code makes the value from the other type, so it borrows only what that does.
            unsafe impl<'call, $($generics)*> Lift<'call> for $ty where $other: Lift<'call> {}
        };
    )*};
}
pub(super) use converted;
