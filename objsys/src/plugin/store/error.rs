//! Why a store did not do what was asked.

use std::fmt::Display;

use crate::plugin::abi::Fault;
use crate::plugin::abi::store::fault;
use crate::plugin::boundary::failure::Failure;

/// Why an operation on a [`Store`](super::Store) failed. A failed operation leaves its key's entry
/// as it was.
///
/// ```
/// use objsys::Store;
/// use objsys::store::ErrorKind;
///
/// /// A worker thread's loop, which ends with its object.
/// fn count_ticks(ticks: Store<String, u64>) {
///     loop {
///         match ticks.update("ticks", |old| Some(old.unwrap_or(0) + 1)) {
///             Err(error) if error.kind() == ErrorKind::Ended => return,
///             Err(error) => eprintln!("{error}"),
///             Ok(_) => {}
///         }
///         std::thread::sleep(std::time::Duration::from_secs(1));
///     }
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", .0.1)]
pub struct Error(Box<(ErrorKind, String)>);

/// The cause of an [`Error`].
///
/// ```
/// # let (registry, context) =
/// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
/// context.store::<String, String>("stock")?.insert("pears", &"many".to_owned())?;
/// let error = context.store::<String, u32>("stock")?.get("pears").unwrap_err();
/// assert_eq!(error.kind(), objsys::store::ErrorKind::Decode);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The host's version of objsys is too old to have stores.
    Unsupported,
    /// The object has been unloaded and destroyed, and its stores with it.
    Ended,
    /// A key or a value could not be encoded.
    Encode,
    /// A key or an entry could not be read as its type, or its upgrade failed.
    Decode,
    /// An entry is in a version of the format that this code does not accept. Or other code has the
    /// store open, and writes such a version.
    Version,
    /// The write would have lost a field that this code does not know.
    UnreadFields,
    /// The key is locked by an update that is itself waiting for this write.
    Deadlock,
    /// The key is locked by an update that has run for ten seconds.
    TimedOut,
}

impl Error {
    /// The cause, for code that handles some causes itself.
    pub fn kind(&self) -> ErrorKind {
        self.0.0
    }

    #[cold]
    pub(super) fn new(kind: ErrorKind, store: &str, cause: impl Display) -> Self {
        Self(Box::new((kind, format!("store `{store}`: {cause}"))))
    }

    #[cold]
    pub(super) fn from_host(store: &str, failure: Failure) -> Self {
        let kind = match failure.kind() {
            Fault::UNLOADED => ErrorKind::Ended,
            fault::VERSION => ErrorKind::Version,
            fault::DEADLOCK => ErrorKind::Deadlock,
            fault::TIMED_OUT => ErrorKind::TimedOut,
            // The only other failure is a key or a value that the host refused.
            _ => ErrorKind::Encode,
        };
        Self::new(kind, store, failure.explain())
    }
}
