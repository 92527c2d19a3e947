//! Types that cross as other types.

use std::fmt::Display;

use super::adapter::Transparent;
use super::{Failure, Lift, Owned, Scope, Type, Value};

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

/// Lends a value that was made for this call. The scope keeps it, if it owns anything.
#[inline]
pub fn lend_temporary<T: Value + 'static>(value: T, scope: &Scope) -> Result<T::Raw, Failure> {
    if !std::mem::needs_drop::<T>() {
        // A view never points into the value's own bytes.
        return value.__lend(scope);
    }
    // SAFETY: a `'static` value's destructor uses nothing that could end, and the scope has it now.
    unsafe { (*scope.park(vec![value], None))[0].__lend(scope) }
}

/// Makes the failure for a view that stands for no value of the type called `name`.
pub fn invalid<E: Display>(name: &str) -> impl Fn(E) -> Failure {
    move |cause| Failure::failed(format!("not a valid `{name}`: {cause}"))
}
