//! Warns of a trait that a class implements and `export!` does not list.
//!
//! For each trait that is not listed, `export!` mentions one constant of `Unlisted<T>`. If `T`
//! implements that trait, the name resolves to a deprecated inherent constant, which causes the
//! warning. Otherwise it resolves to a constant of [`NotImplemented`].

use std::marker::PhantomData;

use super::construct::Construct;
use super::lifecycle::Lifecycle;
use super::transfer::Transfer;

pub struct Unlisted<T>(PhantomData<T>);

pub trait NotImplemented {
    const TRANSFER: () = ();
    const CONSTRUCT: () = ();
    const LIFECYCLE: () = ();
}

impl<T> NotImplemented for Unlisted<T> {}

impl<T: Transfer> Unlisted<T> {
    #[deprecated = "this type implements `Transfer`, but `export!` does not list it, so its state \
        restarts at each swap; add `+ Transfer`, or put `#[allow(deprecated)]` before the class"]
    pub const TRANSFER: () = ();
}

impl<T: Construct> Unlisted<T> {
    #[deprecated = "this type implements `Construct`, but `export!` does not list it, so `Default` \
        makes it; add `+ Construct`, or put `#[allow(deprecated)]` before the class"]
    pub const CONSTRUCT: () = ();
}

impl<T: Lifecycle> Unlisted<T> {
    #[deprecated = "this type implements `Lifecycle`, but `export!` does not list it, so it gets \
        no notices; add `+ Lifecycle`, or put `#[allow(deprecated)]` before the class"]
    pub const LIFECYCLE: () = ();
}
