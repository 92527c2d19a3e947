//! Open files, sockets and listeners in a state.

cfg_select! {
    windows => {
        mod windows;
    }
    _ => {
        mod unix;
    }
}

use std::ffi::c_int;
use std::io;
use std::ops::Deref;
use std::sync::Arc;

use serde::de::{Deserializer, Error as _};
use serde::ser::Serializer;

use super::attachments::{self, Received};

const KIND: &str = "Descriptor";

/// An open file, socket, listener or pipe that can be part of a
/// [`Transfer::State`](crate::Transfer::State).
///
/// Clones share one `T`, so `save` just clones it. The next version gets a duplicate of the
/// descriptor, with the same offset, flags and queued data. The old version keeps its own, so a
/// swap that fails closes nothing.
///
/// On Unix, `T` is any type that converts from an `OwnedFd`. On Windows, it is one of the standard
/// library's files, pipes and sockets, or an `OwnedHandle` or `OwnedSocket`.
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
    /// Wraps a `File`, a `TcpStream` or the like.
    pub fn new(open: T) -> Self {
        Self(Arc::new(open))
    }

    /// Serializes `number`, a descriptor that stays open for as long as the `T` lives. The
    /// attachment keeps a clone of the `Arc`, so the `T` lives long enough.
    fn write<S: Serializer>(
        &self,
        serializer: S,
        kind: &str,
        number: c_int,
    ) -> Result<S::Ok, S::Error>
    where
        T: 'static,
    {
        attachments::write(serializer, kind, |sent| sent.add_descriptor(number, self.0.clone()))
    }

    /// Reads what [`write`](Self::write) wrote. The descriptor stays open while `duplicate` runs.
    fn read<'de, D: Deserializer<'de>>(
        deserializer: D,
        kind: &str,
        duplicate: impl FnOnce(c_int) -> io::Result<T>,
    ) -> Result<Self, D::Error> {
        let get = |received: &Received, index: usize| {
            received.descriptors.get(index).copied().map(duplicate)
        };
        match attachments::read(deserializer, kind, get)? {
            Ok(open) => Ok(Self::new(open)),
            Err(cause) => Err(D::Error::custom(format_args!("cannot duplicate it: {cause}"))),
        }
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
