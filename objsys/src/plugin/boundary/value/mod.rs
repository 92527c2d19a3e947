//! The types that an interface may use.
//!
//! The sender *lends* a value: it makes a *view* of it, which has a C layout and may point into the
//! value. The receiver *lifts* the view: it makes a value of its own by copying or borrowing from
//! the view.

pub mod adapter;
pub mod added;
mod compound;
pub mod converted;
mod crates;
pub mod depth;
mod mutable;
pub mod native;
pub mod record;
mod rows;
pub mod rules;
mod scalar;
mod sequence;
mod serialized;
pub mod standard;

pub use serialized::Serde;

use std::ops::RangeInclusive;

use super::failure::Failure;
use super::scope::Scope;
use crate::plugin::abi::SliceMut;
use crate::plugin::abi::shape::{Type, forms};

/// A type that can be an argument or a result of an interface's method.
///
/// | Kind | Types |
/// | --- | --- |
/// | Scalars | integers, floats, `bool`, `char`, `()` |
/// | Owned | `String`, `Vec`, `Box`, `Arc`, `Cow`, `Option`, `Result`, arrays, tuples of up to 12 |
/// | Borrowed, in arguments only | `&str`, `&T`, `&[T]`, `&mut T`, `&mut [T]`, `&mut [&mut [T]]` |
/// | The rest of `std` | collections, paths, times, addresses, ranges, files and sockets |
/// | Errors | `io::Error`, `Box<dyn Error + Send + Sync>` |
/// | With the feature of that name | the main types of `anyhow`, `bytes`, `http`, `serde_json` and `uuid` |
/// | Objects | [`Handle`](crate::Handle) |
/// | Your own | structs and enums with [`#[derive(Value)]`](macro@crate::Value) |
/// | Any other serde type | with `#[objsys(serde)]`, or inside [`Serde`] |
///
/// These types can be nested freely. Owned values are copied as they cross, so each side uses only
/// its own allocator. `&str` is never copied, and neither are borrows of *plain data*: numbers,
/// `bool`, `char`, arrays of plain data, and `#[repr(C)]` structs of plain data. The manual's page
/// on types has the details.
///
/// ```
/// #[derive(Debug, PartialEq, objsys::Value)]
/// struct Word {
///     text: String,
///     len: usize,
/// }
///
/// #[objsys::interface]
/// trait Splitter {
///     fn first(&self, line: &str) -> Option<Word>;
/// }
/// # struct Spaces;
/// # impl Splitter for Spaces {
/// #     fn first(&self, line: &str) -> Option<Word> {
/// #         line.split(' ').next().map(|text| Word { text: text.into(), len: text.len() })
/// #     }
/// # }
///
/// let splitter = objsys::Handle::<dyn Splitter>::new(Spaces);
/// assert_eq!(splitter.first("hot swap")?, Some(Word { text: "hot".into(), len: 3 }));
/// # Ok::<(), objsys::CallError>(())
/// ```
///
/// # Safety
///
/// Only the derive may implement this trait. Its items are not part of the public API.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be passed to or from a plugin",
    label = "not an `objsys::Value`",
    note = "add `#[derive(objsys::Value)]` to a type of your own, or wrap any serde type in `objsys::Serde<_>`; `#[objsys(serde)]` on a parameter or a field does that for you",
    note = "a boxed closure, iterator or interface, or a `Box<dyn Error>` without `Send + Sync`, must be written out in the method's signature, and not through a type alias"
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
    /// Iterates a `RangeInclusive` to its end. That is the only way to recreate a range that the
    /// sender has already exhausted.
    #[doc(hidden)]
    const EXHAUST: Option<Exhaust<Self>> = None;

    // These names begin with `__` because a handle is a `Value`, and plainer names could hide the
    // methods of its interface.
    //
    // A type implements `__lend` or `__lend_into`, and `__lift` or `__lift_into`. The second of each
    // pair is for types that may be too large for the stack.

    /// A view that is valid while `self` and `scope` live. It never points into `self`'s own bytes.
    #[doc(hidden)]
    #[inline(always)]
    fn __lend(&self, scope: &Scope) -> Result<Self::Raw, Failure> {
        // SAFETY: `__lend_into` writes a view whenever it succeeds.
        unsafe { record::by_value(|out| self.__lend_into(scope, out)) }
    }

    /// # Safety
    ///
    /// `out` is room for a view.
    #[doc(hidden)]
    #[inline(always)]
    unsafe fn __lend_into(&self, scope: &Scope, out: *mut Self::Raw) -> Result<(), Failure> {
        // SAFETY: the caller's promise.
        unsafe { out.write(self.__lend(scope)?) };
        Ok(())
    }

    /// Makes a value from a view.
    ///
    /// # Safety
    ///
    /// `raw` is a view of a value of the same `TYPE`. It and `scope` outlive every borrow in the
    /// result, which [`Lift`] can prove.
    #[doc(hidden)]
    #[inline(always)]
    unsafe fn __lift(raw: &Self::Raw, scope: &Scope) -> Result<Self, Failure> {
        // SAFETY: the caller's promise, and `__lift_into` writes a value whenever it succeeds.
        unsafe { record::by_value(|out| Self::__lift_into(raw, scope, out)) }
    }

    /// # Safety
    ///
    /// As for `__lift`, and `out` is room for a value.
    #[doc(hidden)]
    #[inline(always)]
    unsafe fn __lift_into(raw: &Self::Raw, scope: &Scope, out: *mut Self) -> Result<(), Failure> {
        // SAFETY: the caller's promise.
        unsafe { out.write(Self::__lift(raw, scope)?) };
        Ok(())
    }

    /// Used in a write-back, where `self` is the new value. Swaps the parts that `raw` did not
    /// contain with those of `old`, so that the lender keeps them. Returns how many of those parts
    /// were added fields. A second call undoes the first.
    ///
    /// # Safety
    ///
    /// `raw` is a valid view of a value of the same `TYPE`.
    #[doc(hidden)]
    #[inline(always)]
    unsafe fn __keep_unsent(&mut self, _old: &mut Self, _raw: &Self::Raw) -> usize {
        0
    }

    /// Lends a `&mut [Self]`.
    ///
    /// # Safety
    ///
    /// `items` are borrowed exclusively while `scope` lives, and `check_argument` accepts them.
    #[doc(hidden)]
    #[inline(always)]
    unsafe fn __lend_mut(items: *mut [Self], scope: &Scope) -> Result<SliceMut, Failure> {
        // SAFETY: the caller's promise. The only items that may borrow are rows, which override this.
        unsafe { mutable::lend(items, scope) }
    }

    /// Lifts a `&mut [Self]` that is not empty.
    ///
    /// # Safety
    ///
    /// As for `__lift`.
    #[doc(hidden)]
    #[inline(always)]
    unsafe fn __lift_mut(raw: &SliceMut, scope: &Scope) -> Result<*mut [Self], Failure> {
        // SAFETY: the caller's promise.
        unsafe { mutable::lift(raw, scope) }
    }
}

type Exhaust<T> = fn(RangeInclusive<T>) -> RangeInclusive<T>;

/// A value that borrows from its view for no longer than `'call`.
///
/// # Safety
///
/// `Self` has no lifetime that outlives `'call` and that points into the view.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be passed to or from a plugin",
    label = "not an `objsys::Value`",
    note = "add `#[derive(objsys::Value)]` to a type of your own, or wrap any serde type in `objsys::Serde<_>`; `#[objsys(serde)]` on a parameter or a field does that for you"
)]
pub unsafe trait Lift<'call>: Value {
    /// # Safety
    ///
    /// `raw` is a view of a value of the same `TYPE`, and stays valid for as long as `scope`.
    #[inline(always)]
    unsafe fn lift(raw: &Self::Raw, scope: &'call Scope) -> Result<Self, Failure> {
        // SAFETY: the caller's promise, and that of this trait.
        unsafe { Self::__lift(raw, scope) }
    }

    /// Never called. The derive names it for each field, so that the compiler checks their lifetimes.
    fn check_borrows(_scope: &'call Scope) {}
}

/// A value that borrows nothing from its sender, as every result must be.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be returned from a plugin",
    label = "not an owned `objsys::Value`",
    note = "add `#[derive(objsys::Value)]` to a type of your own, or wrap any serde type in `objsys::Serde<_>`; `#[objsys(serde)]` on a parameter or a field does that for you"
)]
pub trait Owned: for<'call> Lift<'call> {}

#[diagnostic::do_not_recommend]
impl<T: for<'call> Lift<'call>> Owned for T {}
