//! The types that an interface may use.

mod compound;
pub mod rules;
mod scalar;
mod sequence;
mod serialized;

pub use serialized::Serde;

use super::failure::Failure;
use super::scope::Scope;
use crate::plugin::abi::shape::{Type, forms};

/// A type that can be an argument or a result of an interface's method.
///
/// | Kind | Types |
/// | --- | --- |
/// | Scalars | integers, floats, `bool`, `char`, `()`, `Duration` |
/// | Owned | `String`, `Vec`, `Box`, `Option`, `Result`, arrays, tuples of up to 12 |
/// | Borrowed, in arguments only | `&str`, `&T`, `&[T]`, `&mut [T]` |
/// | Objects | [`Handle`](crate::Handle) |
/// | Your own | structs and enums with [`#[derive(Value)]`](macro@crate::Value) |
/// | Any other serde type | inside [`Serde`] |
///
/// They nest freely. Owned values are copied once on the way, so each side keeps to its own
/// allocator. `&str` is never copied, and nor are borrows of *plain data*: scalars other than
/// `Duration`, arrays of plain data, and `#[repr(C)]` structs of plain data.
///
/// # Safety
///
/// Only the derive may implement this trait. Its items are not part of the public API.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be passed to or from a plugin",
    label = "not an `objsys::Value`",
    note = "add `#[derive(objsys::Value)]` to a type of your own, or wrap any serde type in `objsys::Serde<_>`"
)]
pub unsafe trait Value: Sized + Send + Sync {
    /// The C layout that `TYPE` stands for.
    #[doc(hidden)]
    type Raw: Copy;
    #[doc(hidden)]
    const TYPE: &'static Type;
    /// Whether `Self` and `Raw` are the same bytes, with no pointers among them.
    #[doc(hidden)]
    const PLAIN: bool = false;
    /// Whether a result travels in [`Outcome::word`](crate::plugin::abi::Outcome::word).
    #[doc(hidden)]
    const IN_WORD: bool = false;

    /// A view that is valid while `self` and `scope` stay where they are.
    ///
    /// A handle is a value, so a plainer name would hide an interface's method.
    #[doc(hidden)]
    fn __lend(&self, scope: &Scope) -> Result<Self::Raw, Failure>;
}

/// Makes a value from a view. Whatever it borrows, it borrows for no longer than `'call`.
///
/// # Safety
///
/// `Self` has no lifetime that outlives `'call` and that points into the view.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be passed to or from a plugin",
    label = "not an `objsys::Value`",
    note = "add `#[derive(objsys::Value)]` to a type of your own, or wrap any serde type in `objsys::Serde<_>`"
)]
pub unsafe trait Lift<'call>: Value {
    /// # Safety
    ///
    /// `raw` is a view of a value of the same `TYPE`, and stays valid for as long as `scope`.
    unsafe fn lift(raw: &Self::Raw, scope: &'call Scope) -> Result<Self, Failure>;
}

/// A value that borrows nothing from its sender, as every result must be.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be returned from a plugin",
    label = "not an owned `objsys::Value`",
    note = "add `#[derive(objsys::Value)]` to a type of your own, or wrap any serde type in `objsys::Serde<_>`"
)]
pub trait Owned: for<'call> Lift<'call> {}

#[diagnostic::do_not_recommend]
impl<T: for<'call> Lift<'call>> Owned for T {}
