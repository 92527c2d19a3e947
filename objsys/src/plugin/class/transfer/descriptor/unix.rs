//! Descriptors on Unix, where files and sockets are alike.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use serde::de::{Deserialize, Deserializer};
use serde::ser::{Serialize, Serializer};

use super::{Descriptor, KIND};

impl<T> Descriptor<T> {
    /// Returns the `T`, or a duplicate of it if there are other clones.
    ///
    /// # Errors
    ///
    /// If a duplicate is needed, and the process has no descriptor to spare.
    pub fn into_inner(self) -> io::Result<T>
    where
        T: AsFd + From<OwnedFd>,
    {
        Arc::try_unwrap(self.0).or_else(|shared| shared.as_fd().try_clone_to_owned().map(T::from))
    }
}

impl<T: AsFd> AsFd for Descriptor<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl<T: AsFd + 'static> Serialize for Descriptor<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.write(serializer, KIND, self.as_fd().as_raw_fd())
    }
}

impl<'de, T: From<OwnedFd>> Deserialize<'de> for Descriptor<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::read(deserializer, KIND, |number| {
            // SAFETY: `read` passes a descriptor that is open.
            unsafe { BorrowedFd::borrow_raw(number) }.try_clone_to_owned().map(T::from)
        })
    }
}
