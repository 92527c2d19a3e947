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
/// A swap between two versions that both implement `Transfer` waits until no call is running, saves
/// the old version's state, and restores it in the new version. If any of that fails, the old
/// version keeps serving.
///
/// ```
/// use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
///
/// use objsys::{HostClass, Registry, Transfer, TransferError};
///
/// # #[objsys::interface] trait Counter { fn add(&self, n: u64) -> u64; }
/// # impl Counter for Tally { fn add(&self, n: u64) -> u64 { self.0.fetch_add(n, Relaxed) + n } }
/// #[derive(Default)]
/// struct Tally(AtomicU64);
///
/// impl Transfer for Tally {
///     type State = u64;
///
///     fn save(&self) -> u64 {
///         self.0.load(Relaxed)
///     }
///
///     fn restore(&mut self, total: u64) -> Result<(), TransferError> {
///         *self.0.get_mut() = total;
///         Ok(())
///     }
/// }
///
/// let registry = Registry::new();
/// let class = || HostClass::new::<dyn Counter>(Tally::default).with_transfer();
/// let counter = registry.load::<dyn Counter>("hits", class())?;
/// counter.add(5)?;
/// registry.swap("hits", class())?;
/// assert_eq!(counter.add(1)?, 6);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[diagnostic::on_unimplemented(
    note = "implement `objsys::Transfer` for `{Self}`, or remove `+ Transfer`"
)]
pub trait Transfer {
    /// Any serde type. Fields are matched by name, so a struct can gain `#[serde(default)]` fields
    /// without a new [`STATE_VERSION`](Self::STATE_VERSION).
    ///
    /// It may contain [`Handle`](crate::Handle)s, and open files and sockets in a
    /// [`Descriptor`](crate::state::Descriptor). A saved field that this type does not read is
    /// named in the swap's report.
    type State: Serialize + DeserializeOwned;

    /// A name for the kind of state. Both versions must have the same one. `None` stands for the
    /// interface's name.
    const STATE_NAME: Option<&'static str> = None;

    /// The version of the format that [`save`](Self::save) writes.
    const STATE_VERSION: u32 = 1;

    /// The other versions of the format, which [`upgrade`](Self::upgrade) can read.
    const ACCEPTED_VERSIONS: &'static [u32] = &[];

    /// Copies the state. It must leave `self` usable, because the swap may still fail.
    ///
    /// Lock a `Mutex` with `unwrap_or_else(PoisonError::into_inner)` here. If a method has panicked
    /// while it had that lock, `unwrap` would make every swap fail, even the swap to the build that
    /// fixes the panic.
    fn save(&self) -> Self::State;

    /// Takes over the saved state. It runs at most once on an instance, before any call.
    ///
    /// # Errors
    ///
    /// Return an error to refuse the state. The swap then fails, and the old version keeps serving.
    fn restore(&mut self, state: Self::State) -> Result<(), TransferError>;

    /// Converts a state that was saved in one of the
    /// [`ACCEPTED_VERSIONS`](Self::ACCEPTED_VERSIONS). By default, it reads that state as a
    /// [`State`](Self::State). [`SavedState`] has an example.
    ///
    /// # Errors
    ///
    /// If the state cannot be converted. The swap then fails.
    fn upgrade(saved: SavedState<'_>) -> Result<Self::State, TransferError> {
        saved.decode_state()
    }
}

/// A state that another version saved in its own format.
///
/// ```
/// use objsys::{HostClass, SavedState, Transfer, TransferError};
///
/// # #[objsys::interface] trait Trip { fn metres(&self) -> u64; }
/// # struct Kilometres(u32);
/// # impl Trip for Kilometres { fn metres(&self) -> u64 { 1000 * u64::from(self.0) } }
/// # impl Transfer for Kilometres {
/// #     type State = u32;
/// #     fn save(&self) -> u32 { self.0 }
/// #     fn restore(&mut self, state: u32) -> Result<(), TransferError> { Ok(self.0 = state) }
/// # }
/// # impl Trip for Metres { fn metres(&self) -> u64 { self.0 } }
/// struct Metres(u64);
///
/// impl Transfer for Metres {
///     type State = u64;
///     const STATE_VERSION: u32 = 2;
///     const ACCEPTED_VERSIONS: &[u32] = &[1];
///
///     /// Version 1 saved kilometres.
///     fn upgrade(saved: SavedState<'_>) -> Result<u64, TransferError> {
///         Ok(1000 * u64::from(saved.decode::<u32>()?))
///     }
/// #   fn save(&self) -> u64 { self.0 }
/// #   fn restore(&mut self, state: u64) -> Result<(), TransferError> { Ok(self.0 = state) }
///     // `save` and `restore` are as usual.
/// }
/// # let registry = objsys::Registry::new();
/// # let old = HostClass::new::<dyn Trip>(|| Kilometres(3)).with_transfer();
/// # let trip = registry.load::<dyn Trip>("trip", old)?;
/// # registry.swap("trip", HostClass::new::<dyn Trip>(|| Metres(0)).with_transfer())?;
/// # assert_eq!(trip.metres()?, 3000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy)]
pub struct SavedState<'a> {
    version: u32,
    message: &'a [u8],
    /// `None` if the host is too old to pass anything but the message.
    arrival: Option<&'a Arrival>,
}

/// The attachments that came with a state's message, and which of its fields have been read.
struct Arrival {
    received: Option<Arc<Received>>,
    /// The fields that no decoding has read. It is `None` until a decoding succeeds.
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
    /// The [`Transfer::STATE_VERSION`] of the code that saved the state.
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

    /// Converts a store's entry with `read`, and also returns the fields that `read` ignored.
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

/// Why a version refused to take over a state.
///
/// ```
/// let error = objsys::TransferError::new("the cache has no shards");
/// assert_eq!(error.to_string(), "the cache has no shards");
/// ```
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
