//! How one version of an object reads the entries of other versions, and writes over them.

use std::borrow::Cow;
use std::cmp::Ordering;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{Error, ErrorKind};
use super::raw::{Entry, RawStore};
use crate::plugin::boundary::codec::{self, Unread};
use crate::plugin::class::transfer::{SavedState, TransferError};

/// Converts an entry that is in another version of the format.
pub type Upgrade<V> = fn(SavedState<'_>) -> Result<V, TransferError>;

/// A store, with the formats that this code has for its values.
pub struct Schema<V> {
    pub raw: RawStore,
    /// The version of the format that this code writes.
    pub version: u32,
    /// The other versions that this code reads.
    pub accepted: Box<[u32]>,
    pub upgrade: Upgrade<V>,
}

impl<V: Serialize + DeserializeOwned> Schema<V> {
    pub fn error(&self, kind: ErrorKind, cause: impl std::fmt::Display) -> Error {
        Error::new(kind, &self.raw.name, cause)
    }

    pub fn encode(&self, value: &V) -> Result<Vec<u8>, Error> {
        codec::encode_exact(value).map_err(|cause| {
            self.error(ErrorKind::Encode, format_args!("cannot encode the value: {cause}"))
        })
    }

    #[inline]
    pub fn read(&self, entry: Entry<'_>) -> Result<V, Error> {
        if entry.version != self.version {
            return self.upgrade(entry).map(|(value, _)| value);
        }
        codec::decode_whole(entry.value).map_err(|cause| self.undecodable(cause))
    }

    /// Reads an entry that is about to be replaced. Also returns the unread fields, which
    /// [`keep`](Self::keep) must put back.
    pub fn read_to_replace(&self, entry: Entry<'_>) -> Result<(V, Unread), Error> {
        if entry.version == self.version {
            return codec::decode_noting_unread(entry.value).map_err(|it| self.undecodable(it));
        }
        // An upgrade from an older format may drop fields on purpose, which is how a field is
        // removed for good. An entry in a newer format is different: its unread fields cannot be
        // stored in this format, and must not be lost, so the write fails.
        let (value, unread) = self.upgrade(entry)?;
        if entry.version < self.version {
            return Ok((value, Unread::default()));
        }
        let unread = unread.with_buffered(entry.value, &self.encode(&value)?);
        if !unread.is_empty() {
            let cause = format_args!(
                "writing version {} over an entry of version {} would lose `{}`",
                self.version,
                entry.version,
                unread.paths(entry.value).join("`, `")
            );
            return Err(self.error(ErrorKind::UnreadFields, cause));
        }
        Ok((value, Unread::default()))
    }

    /// Finds the fields that must be put back into `new`, for a writer that does not need the old
    /// value itself.
    pub fn inspect_to_replace(&self, entry: Entry<'_>, new: &[u8]) -> Result<Unread, Error> {
        match entry.version.cmp(&self.version) {
            Ordering::Less => Ok(Unread::default()),
            Ordering::Equal => match codec::decode_noting_unread::<V>(entry.value) {
                Ok((_, unread)) => Ok(unread),
                Err(cause) => self.check_undecodable(entry, new, cause).map(|()| Unread::default()),
            },
            Ordering::Greater => self.read_to_replace(entry).map(|it| it.1),
        }
    }

    /// Fails if `new` lacks any field of an old entry that this code cannot decode. A newer build
    /// may have written that entry, and there is no way to tell which of its fields are unknown to
    /// this code.
    #[cold]
    fn check_undecodable(
        &self,
        entry: Entry<'_>,
        new: &[u8],
        cause: codec::Error,
    ) -> Result<(), Error> {
        let missing = Unread::missing_from(entry.value, new);
        if missing.is_empty() {
            return Ok(());
        }
        let cause = format_args!(
            "the write would lose `{}` of an entry that this code cannot decode ({cause}); to \
             replace the entry on purpose, `remove` it first",
            missing.paths(entry.value).join("`, `")
        );
        Err(self.error(ErrorKind::UnreadFields, cause))
    }

    /// Returns `new`, with the `unread` fields of `old` put back into it.
    pub fn keep<'a>(
        &self,
        old: Entry<'_>,
        unread: &Unread,
        new: &'a [u8],
    ) -> Result<Cow<'a, [u8]>, Error> {
        if unread.is_empty() {
            return Ok(new.into());
        }
        unread.keep(old.value, new).map(Cow::Owned).or_else(|cause| {
            // A type may write fields that it never reads, as with `skip_deserializing`.
            if Unread::between(old.value, &self.encode(&self.read(old)?)?).is_empty() {
                return Ok(new.into());
            }
            let cure = "to remove the field on purpose, raise the store's version";
            Err(self.error(ErrorKind::UnreadFields, format_args!("{cause}; {cure}")))
        })
    }

    /// Also returns the fields that the upgrade did not read.
    #[inline(never)]
    fn upgrade(&self, entry: Entry<'_>) -> Result<(V, Unread), Error> {
        let Entry { version, value } = entry;
        if !self.accepted.contains(&version) {
            let cause = format_args!(
                "the entry is in version {version}, which code of version {} does not accept",
                self.version
            );
            return Err(self.error(ErrorKind::Version, cause));
        }
        SavedState::read_with(version, value, self.upgrade).map_err(|cause| {
            let cause = format_args!("cannot upgrade an entry of version {version}: {cause}");
            self.error(ErrorKind::Decode, cause)
        })
    }

    #[cold]
    fn undecodable(&self, cause: codec::Error) -> Error {
        let advice = if cause.is_duplicate_field() {
            "; if the field has an `alias`, an older build has written it under its old name too. \
             In a store, renaming a field needs a new version"
        } else {
            ""
        };
        self.error(ErrorKind::Decode, format_args!("cannot decode the entry: {cause}{advice}"))
    }
}
