//! The way across for every other serde type.

use std::ops::{Deref, DerefMut};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Failure, Lift, Scope, Type, Value, forms};
use crate::plugin::abi::Slice;
use crate::plugin::boundary::codec;

/// Carries any serde type through an interface, as MessagePack.
///
/// The manifest does not describe `T`, so the two sides may differ as far as serde allows. A value
/// that the other side cannot read fails that call with [`CallError::Failed`](crate::CallError).
/// So does one with a `Some(None)` or a `Some(())` in it, which would be read as `None`.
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

// SAFETY: the view is bytes that the scope keeps.
unsafe impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Value for Serde<T> {
    type Raw = Slice;
    const TYPE: &'static Type = &Type::Of(&forms::SERDE, &[]);

    fn __lend(&self, scope: &Scope) -> Result<Slice, Failure> {
        let bytes = codec::encode(&self.0)
            .map_err(|cause| Failure::failed(format!("cannot encode a value: {cause}")))?;
        // SAFETY: bytes have no destructors.
        let bytes = unsafe { scope.park(bytes, None) };
        Ok(Slice { ptr: bytes.cast(), len: bytes.len() })
    }

    unsafe fn __lift(raw: &Slice, _: &Scope) -> Result<Self, Failure> {
        // SAFETY: the caller's promise about the view.
        codec::decode(unsafe { raw.items() })
            .map(Self)
            .map_err(|cause| Failure::failed(format!("cannot decode a value: {cause}")))
    }
}

// SAFETY: `DeserializeOwned` borrows nothing.
unsafe impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Lift<'_> for Serde<T> {}
