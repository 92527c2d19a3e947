//! [`Serde`], the wrapper that lets any serde type cross.

use std::ops::{Deref, DerefMut};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Failure, Lift, Scope, Type, Value, forms};
use crate::plugin::abi::Slice;
use crate::plugin::boundary::codec::twin::{Lent, decode_lent};

/// Carries any serde type through an interface, by encoding it.
///
/// The manifest does not describe `T`, so the two sides may differ as far as serde allows. A value
/// that the other side cannot read fails that call with [`CallError::Failed`](crate::CallError),
/// whose message gives the path to the part that does not fit.
///
/// ```
/// use std::collections::HashMap;
///
/// #[objsys::interface]
/// pub trait Index {
///     fn count_words(&self, text: &str) -> objsys::Serde<HashMap<String, u32>>;
/// }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Serde<T>(pub T);

impl<T> Deref for Serde<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Serde<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// A `Serde<T>` is serialized exactly as its `T` is.
impl<T: Serialize> Serialize for Serde<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Serde<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(deserializer).map(Self)
    }
}

// SAFETY: the view is bytes that the scope keeps.
unsafe impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Value for Serde<T> {
    type Raw = Slice;
    const TYPE: &'static Type = &Type::Of(&forms::SERDE, &[]);

    fn __lend(&self, scope: &Scope) -> Result<Slice, Failure> {
        let lent =
            Lent::new(&self.0).map_err(|cause| cause.into_failure("cannot encode a value: "))?;
        let view = lent.view();
        // SAFETY: its destructor uses only the host's table, which outlives any call.
        unsafe { scope.park(lent) };
        Ok(view)
    }

    unsafe fn __lift(raw: &Slice, _: &Scope) -> Result<Self, Failure> {
        // SAFETY: the caller's promise about the view.
        unsafe { decode_lent(*raw) }
            .map(Self)
            .map_err(|cause| Failure::failed(format!("cannot decode a value: {cause}")))
    }
}

// SAFETY: `DeserializeOwned` borrows nothing.
unsafe impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Lift<'_> for Serde<T> {}
