//! State that is carried from one version to the next.

use std::ffi::c_void;
use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::plugin::abi::{Outcome, Reply, Slice, shape};
use crate::plugin::boundary::call::serve;
use crate::plugin::boundary::codec;
use crate::plugin::boundary::failure::{Failure, conclude_unit};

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
    /// A state with a `Some(None)` or a `Some(())` in it cannot be saved; use an enum for those.
    type State: Serialize + DeserializeOwned;

    /// What the state is. Both versions must agree on it. `None` means the interface's name.
    const STATE_NAME: Option<&'static str> = None;

    /// The format that [`save`](Self::save) writes.
    const STATE_VERSION: u32 = 1;

    /// The other formats that [`upgrade`](Self::upgrade) can read.
    const ACCEPTED_VERSIONS: &'static [u32] = &[];

    /// Copies the state. It must leave `self` whole, since the swap may yet be given up.
    fn save(&self) -> Self::State;

    /// Takes the state over. It runs at most once on an instance, before any call.
    fn restore(&mut self, state: Self::State) -> Result<(), TransferError>;

    /// Converts a state in one of the [`ACCEPTED_VERSIONS`](Self::ACCEPTED_VERSIONS).
    fn upgrade(saved: SavedState<'_>) -> Result<Self::State, TransferError> {
        saved.decode()
    }
}

/// A state that another version saved in its own format.
#[derive(Clone, Copy, Debug)]
pub struct SavedState<'a> {
    version: u32,
    bytes: &'a [u8],
}

impl SavedState<'_> {
    /// The saver's [`Transfer::STATE_VERSION`].
    pub fn version(&self) -> u32 {
        self.version
    }

    /// Reads the state as the type that it had in that version.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, TransferError> {
        codec::decode(self.bytes).map_err(|cause| {
            TransferError(format!("cannot decode version {} of the state: {cause}", self.version))
        })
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

pub const fn state_of<T: Transfer>() -> shape::State {
    shape::State { name: T::STATE_NAME, version: T::STATE_VERSION, accepts: T::ACCEPTED_VERSIONS }
}

/// # Safety
///
/// `this` is a live `T`, and `reply` expects bytes.
pub unsafe extern "C" fn save<T: Transfer>(this: *mut c_void, reply: *mut Reply) -> Outcome {
    // SAFETY: the caller's promises.
    unsafe { serve(reply, |_| codec::encode(&(*this.cast::<T>()).save()).map_err(Failure::failed)) }
}

/// # Safety
///
/// `this` is a live `T` that nothing else is using, and `state` is readable.
pub unsafe extern "C" fn restore<T: Transfer>(
    this: *mut c_void,
    version: u32,
    state: Slice,
) -> Outcome {
    // SAFETY: the caller's promises.
    let (this, bytes) = unsafe { (&mut *this.cast::<T>(), state.items()) };
    let saved = SavedState { version, bytes };
    conclude_unit(|| {
        let state = if version == T::STATE_VERSION { saved.decode() } else { T::upgrade(saved) };
        state.and_then(|state| this.restore(state)).map_err(Failure::failed)
    })
}
