//! State that is carried from one version to the next.

mod attachments;
#[cfg(any(unix, windows))]
mod descriptor;
mod raw;

use std::fmt::{self, Debug, Display, Formatter};
use std::sync::{Arc, Mutex, PoisonError};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::plugin::boundary::codec::{self, Unread};
pub use attachments::SerializableHandle;
use attachments::{Attachments, Received};
pub use raw::*;

/// What a [`Transfer::State`] can contain besides data and handles.
pub mod state {
    #[cfg(any(unix, windows))]
    pub use super::descriptor::Descriptor;
}

/// Carries an object's state across a swap.
///
/// A swap between two versions that both have `Transfer` waits until no call is running, saves the
/// old one, and restores the new one. If anything fails, the old version serves on.
#[diagnostic::on_unimplemented(
    note = "implement `objsys::Transfer` for `{Self}`, or remove `+ Transfer`"
)]
pub trait Transfer {
    /// Any serde type. Fields go by name, so a struct can gain `#[serde(default)]` fields without
    /// a new [`STATE_VERSION`](Self::STATE_VERSION).
    ///
    /// It may contain [`Handle`](crate::Handle)s, and open files and sockets in a
    /// [`Descriptor`](crate::state::Descriptor). A saved field that this type does not read is
    /// named in the swap's report.
    type State: Serialize + DeserializeOwned;

    /// What the state is. Both versions must agree on it. `None` means the interface's name.
    const STATE_NAME: Option<&'static str> = None;

    /// The format that [`save`](Self::save) writes.
    const STATE_VERSION: u32 = 1;

    /// The other formats that [`upgrade`](Self::upgrade) can read.
    const ACCEPTED_VERSIONS: &'static [u32] = &[];

    /// Copies the state. It must leave `self` whole, since the swap may yet be given up.
    ///
    /// Lock a `Mutex` with `unwrap_or_else(PoisonError::into_inner)` here. If a method has
    /// panicked with that lock, `unwrap` would refuse the very build that fixes it.
    fn save(&self) -> Self::State;

    /// Takes the state over. It runs at most once on an instance, before any call.
    fn restore(&mut self, state: Self::State) -> Result<(), TransferError>;

    /// Converts a state in one of the [`ACCEPTED_VERSIONS`](Self::ACCEPTED_VERSIONS).
    fn upgrade(saved: SavedState<'_>) -> Result<Self::State, TransferError> {
        saved.decode_state()
    }
}

/// A state that another version saved in its own format.
#[derive(Clone, Copy)]
pub struct SavedState<'a> {
    version: u32,
    message: &'a [u8],
    /// `None` under a host that passes only the message.
    arrival: Option<&'a Arrival>,
}

/// What came with a state's message, and what has become of its fields.
struct Arrival {
    received: Option<Arc<Received>>,
    /// The fields that no decoding has read. `None` until one succeeds.
    unread: Mutex<Option<Unread>>,
}

impl Arrival {
    fn note(&self, unread: Unread, message: &[u8]) {
        let mut so_far = self.unread.lock().unwrap_or_else(PoisonError::into_inner);
        *so_far = Some(match so_far.take() {
            Some(earlier) => unread.also_unread_in(earlier, message),
            None => unread,
        });
    }

    fn into_unread(self) -> Unread {
        self.unread.into_inner().unwrap_or_else(PoisonError::into_inner).unwrap_or_default()
    }
}

impl SavedState<'_> {
    /// The saver's [`Transfer::STATE_VERSION`].
    pub fn version(&self) -> u32 {
        self.version
    }

    /// Reads the state as the type that it had in that version.
    ///
    /// # Errors
    ///
    /// If the state is not a `T`. The message gives the path to the value that does not fit.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, TransferError> {
        self.decode_with(codec::decode_noting_skipped)
    }

    /// Has `read` convert a store's entry, and also returns the fields that it did not read.
    pub(crate) fn read_with<T>(
        version: u32,
        message: &[u8],
        read: fn(SavedState<'_>) -> Result<T, TransferError>,
    ) -> Result<(T, Unread), TransferError> {
        let arrival = Arrival { received: None, unread: Mutex::default() };
        let value = read(SavedState { version, message, arrival: Some(&arrival) })?;
        Ok((value, arrival.into_unread()))
    }

    /// Like `decode`, but also finds the fields that serde dropped from its buffer.
    fn decode_state<T: Serialize + DeserializeOwned>(&self) -> Result<T, TransferError> {
        self.decode_with(codec::decode_noting_unread)
    }

    fn decode_with<T>(
        &self,
        decode: impl FnOnce(&[u8]) -> Result<(T, Unread), codec::Error>,
    ) -> Result<T, TransferError> {
        let received = self.arrival.and_then(|arrival| arrival.received.clone());
        let attachments = Attachments { received, ..Attachments::default() };
        let (state, unread) = attachments.during(|| decode(self.message)).map_err(|cause| {
            TransferError(format!("cannot decode version {} of the state: {cause}", self.version))
        })?;
        if let Some(arrival) = self.arrival {
            arrival.note(unread, self.message);
        }
        Ok(state)
    }
}

impl Debug for SavedState<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut saved = f.debug_struct("SavedState");
        saved.field("version", &self.version).field("bytes", &self.message).finish()
    }
}

/// Why a version would not take a state over.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TransferError(String);

impl TransferError {
    /// An error with this message.
    pub fn new(message: impl Display) -> Self {
        Self(message.to_string())
    }
}

impl From<String> for TransferError {
    fn from(message: String) -> Self {
        Self(message)
    }
}

impl From<&str> for TransferError {
    fn from(message: &str) -> Self {
        Self::new(message)
    }
}
