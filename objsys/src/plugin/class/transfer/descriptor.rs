//! Open files, sockets and listeners in a state.

use std::io;
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use serde::de::{Deserialize, Deserializer, Error as _};
use serde::ser::{Serialize, Serializer};

use super::attachments::{self, Received};

const KIND: &str = "Descriptor";

/// An open file, socket, listener or pipe that can be part of a
/// [`Transfer::State`](crate::Transfer::State).
///
/// Clones share one `T`, so `save` just clones it. The next version gets a duplicate of the
/// descriptor, with the same offset, flags and queued data. The old version keeps its own, so a
/// swap that fails closes nothing.
///
/// ```
/// use std::net::TcpListener;
///
/// use objsys::state::Descriptor;
/// use objsys::{Transfer, TransferError};
///
/// struct Server {
///     listener: Option<Descriptor<TcpListener>>,
/// }
///
/// impl Transfer for Server {
///     type State = Option<Descriptor<TcpListener>>;
///
///     fn save(&self) -> Self::State {
///         self.listener.clone()
///     }
///
///     fn restore(&mut self, listener: Self::State) -> Result<(), TransferError> {
///         self.listener = listener;
///         Ok(())
///     }
/// }
///
/// let listener = Descriptor::new(TcpListener::bind("127.0.0.1:0")?);
/// assert!(listener.local_addr()?.ip().is_loopback());
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug)]
pub struct Descriptor<T>(Arc<T>);

impl<T> Descriptor<T> {
    /// Wraps a `File`, a `TcpStream`, or anything else that converts from an `OwnedFd`.
    pub fn new(open: T) -> Self {
        Self(Arc::new(open))
    }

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

impl<T> From<T> for Descriptor<T> {
    fn from(open: T) -> Self {
        Self::new(open)
    }
}

impl<T> Clone for Descriptor<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Descriptor<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: AsFd> AsFd for Descriptor<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl<T: AsFd + 'static> Serialize for Descriptor<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // The descriptor stays open for as long as the `T` can be borrowed, which the clone allows.
        let descriptor = self.as_fd().as_raw_fd();
        attachments::write(serializer, KIND, |sent| sent.add_descriptor(descriptor, self.0.clone()))
    }
}

impl<'de, T: From<OwnedFd>> Deserialize<'de> for Descriptor<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let duplicate = |received: &Received, index: usize| {
            // SAFETY: a `Received`'s descriptors are open for as long as it exists.
            let lent = unsafe { BorrowedFd::borrow_raw(*received.descriptors.get(index)?) };
            Some(lent.try_clone_to_owned())
        };
        match attachments::read(deserializer, KIND, duplicate)? {
            Ok(owned) => Ok(Self::new(T::from(owned))),
            Err(cause) => Err(D::Error::custom(format_args!("cannot duplicate it: {cause}"))),
        }
    }
}
