//! Maps that the host keeps for an object, so that a swap has no state to copy.

mod counter;
mod error;
#[expect(unsafe_code, reason = "it calls the host's table")]
pub(crate) mod raw;
mod schema;

use std::borrow::Borrow;
use std::marker::PhantomData;
use std::sync::Arc;
use std::{fmt, iter};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::plugin::boundary::codec::{self, Unread};
use crate::plugin::class::construct::Context;
use crate::plugin::class::transfer::{SavedState, TransferError};
pub use counter::Counter;
pub use error::{Error, ErrorKind};
use raw::Entry;
use schema::Schema;

/// A concurrent map that belongs to an object, and that all the object's versions share.
///
/// The host keeps the entries, in encoded form. So an object whose state is in stores needs no
/// [`Transfer`](crate::Transfer), and its swap waits for no call, however large the state is. Keys
/// and values are any serde types. A clone refers to the same entries.
///
/// ```
/// use objsys::{Construct, Context, HostClass, Registry, Store};
///
/// #[objsys::interface]
/// trait Visits {
///     fn visit(&self, page: &str) -> u64;
/// }
///
/// struct Pages(Store<String, u64>);
///
/// impl Construct for Pages {
///     type Config = ();
///
///     fn construct((): (), context: Context) -> Result<Self, Box<dyn std::error::Error>> {
///         Ok(Self(context.store("pages")?))
///     }
/// }
///
/// impl Visits for Pages {
///     fn visit(&self, page: &str) -> u64 {
///         self.0.update(page, |visits| Some(visits.unwrap_or(0) + 1)).unwrap().unwrap()
///     }
/// }
///
/// let registry = Registry::new();
/// let class = || HostClass::<Pages>::constructed::<dyn Visits>();
/// let site = registry.load::<dyn Visits>("site", class())?;
/// assert_eq!(site.visit("/")?, 1);
/// registry.swap("site", class())?;
/// assert_eq!(site.visit("/")?, 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// Two keys are the same if they serialize to the same data. The order within a map or a set does
/// not matter, nor does the width of a number. A key's own `Eq` and `Hash` are not used.
///
/// # Errors
///
/// Every method can fail, for the causes in [`ErrorKind`]. Once the object is destroyed, all of
/// them fail with [`ErrorKind::Ended`].
pub struct Store<K, V> {
    schema: Arc<Schema<V>>,
    key: PhantomData<fn(K) -> K>,
}

impl Context {
    /// Opens the object's store of this name, which is empty if no version has opened it before.
    ///
    /// The entries are in version 1 of their format. Fields are matched by name, so a struct can
    /// gain `#[serde(default)]` fields. For other changes, see
    /// [`versioned_store`](Self::versioned_store).
    ///
    /// ```
    /// # let (registry, context) =
    /// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
    /// let stock = context.store::<String, u32>("stock")?;
    /// assert!(stock.is_empty()?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Version`] if the store has entries in another version, as for
    /// `versioned_store`. [`ErrorKind::Unsupported`] if the host is too old to have stores.
    pub fn store<K, V>(&self, name: &str) -> Result<Store<K, V>, Error>
    where
        K: Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        self.versioned_store(name, 1, &[], |saved| saved.decode())
    }

    /// Opens a store whose entries this code writes in `version` of their format.
    ///
    /// An entry in one of the `accepted` versions is converted by `upgrade` each time it is read.
    /// It keeps its old version until it is next written.
    ///
    /// ```
    /// # let (registry, context) =
    /// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
    /// # context.store::<String, u32>("distances")?.insert("home", &3)?;
    /// // Version 1 had kilometres, and version 2 has metres.
    /// let distances = context.versioned_store::<String, u64>("distances", 2, &[1], |saved| {
    ///     Ok(1000 * u64::from(saved.decode::<u32>()?))
    /// })?;
    /// assert_eq!(distances.get("home")?, Some(3000));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Version`] if the store has an entry in a version that is neither `version` nor
    /// `accepted`, or if code that writes such a version still has the store open. If a constructor
    /// returns this error, the swap is refused, and the old version keeps serving.
    pub fn versioned_store<K, V>(
        &self,
        name: &str,
        version: u32,
        accepted: &[u32],
        upgrade: fn(SavedState<'_>) -> Result<V, TransferError>,
    ) -> Result<Store<K, V>, Error>
    where
        K: Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        let raw = self.owner.open(name, &[&[version], accepted].concat())?;
        let schema = Arc::new(Schema { raw, version, accepted: accepted.into(), upgrade });
        Ok(Store { schema, key: PhantomData })
    }

    /// Opens the object's [`Counter`] of this name, which is 0 if no version has opened it before.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Unsupported`] if the host is too old to have counters, and [`ErrorKind::Ended`]
    /// once the object is destroyed.
    pub fn counter(&self, name: &str) -> Result<Counter, Error> {
        self.owner.counter(name).map(|raw| Counter(Arc::new(raw)))
    }
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> Store<K, V> {
    /// Returns a copy of the key's value. This never waits for an [`update`](Self::update).
    ///
    /// ```
    /// # let (registry, context) =
    /// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
    /// let stock = context.store::<String, u32>("stock")?;
    /// stock.insert("pears", &3)?;
    /// assert_eq!((stock.get("pears")?, stock.get("plums")?), (Some(3), None));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Decode`] if the entry cannot be read as a `V`, and the [errors of every
    /// method](Self#errors).
    #[inline]
    pub fn get<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<Option<V>, Error>
    where
        K: Borrow<Q>,
    {
        self.with_key(key, |key| self.get_encoded(key))
    }

    /// Whether the key has an entry. The value is not decoded.
    ///
    /// # Errors
    ///
    /// If the key cannot be encoded, or the object has been destroyed.
    pub fn contains_key<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<bool, Error>
    where
        K: Borrow<Q>,
    {
        self.with_key(key, |key| self.schema.raw.contains(key))
    }

    /// Sets the key's value.
    ///
    /// If a newer build wrote the old entry, it may have fields that `V` does not know. Those
    /// fields are kept. To discard them, [`remove`](Self::remove) the key first.
    ///
    /// ```
    /// # let (registry, context) =
    /// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
    /// let stock = context.store::<String, u32>("stock")?;
    /// stock.insert("pears", &3)?;
    /// assert!(stock.contains_key("pears")?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::UnreadFields`] if such a field cannot be kept. That is also the error if the
    /// old entry cannot be read as a `V`, and has a field that `value` lacks.
    pub fn insert<Q: Serialize + ?Sized>(&self, key: &Q, value: &V) -> Result<(), Error>
    where
        K: Borrow<Q>,
    {
        let schema = &*self.schema;
        let (version, new) = (schema.version, schema.encode(value)?);
        self.with_key(key, |key| {
            if schema.raw.try_insert(key, Entry { version, value: &new })? {
                return Ok(());
            }
            schema.raw.update(key, |old, writer| {
                let value = &match old {
                    Some(old) => schema.keep(old, &schema.inspect_to_replace(old, &new)?, &new)?,
                    None => new[..].into(),
                };
                writer.write(Some(Entry { version, value }));
                Ok(())
            })
        })
    }

    /// Removes the key's entry, even one that cannot be read. Returns whether there was one.
    ///
    /// ```
    /// # let (registry, context) =
    /// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
    /// let stock = context.store::<String, u32>("stock")?;
    /// stock.insert("pears", &3)?;
    /// assert!(stock.remove("pears")?);
    /// assert_eq!(stock.len()?, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Deadlock`] or [`ErrorKind::TimedOut`] if an update keeps the key locked, and
    /// the [errors of every method](Self#errors).
    pub fn remove<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<bool, Error>
    where
        K: Borrow<Q>,
    {
        self.with_key(key, |key| self.schema.raw.remove(key))
    }

    /// Calls `change` on the key's value, stores the result, and returns it. `None` stands for no
    /// entry, both as the argument and as the result.
    ///
    /// `change` runs once. Meanwhile other writes to this key wait, and reads see the old value.
    /// `change` may use any store, including this one. Fields that `V` does not know are kept, as
    /// in [`insert`](Self::insert).
    ///
    /// ```
    /// # let (registry, context) =
    /// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
    /// let stock = context.store::<String, u32>("stock")?;
    /// stock.insert("pears", &1)?;
    ///
    /// // Sell one, and remove the entry when none is left.
    /// let left = stock.update("pears", |count| count.map(|n| n - 1).filter(|&n| n > 0))?;
    /// assert_eq!(left, None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Deadlock`] if the write would wait for its own thread, directly or through
    /// other updates. It can also fail as [`get`](Self::get) and [`insert`](Self::insert) do.
    ///
    /// # Panics
    ///
    /// A panic in `change` propagates to the caller. The entry is then unchanged, and stays usable.
    pub fn update<Q: Serialize + ?Sized>(
        &self,
        key: &Q,
        change: impl FnOnce(Option<V>) -> Option<V>,
    ) -> Result<Option<V>, Error>
    where
        K: Borrow<Q>,
    {
        let schema = &*self.schema;
        self.with_key(key, |key| {
            schema.raw.update(key, |old, writer| {
                let (value, unread) = match old {
                    Some(old) => schema.read_to_replace(old).map(|it| (Some(it.0), it.1))?,
                    None => (None, Unread::default()),
                };
                let Some(value) = change(value) else {
                    writer.write(None);
                    return Ok(None);
                };
                let new = schema.encode(&value)?;
                let new = old.map_or(Ok(new[..].into()), |old| schema.keep(old, &unread, &new))?;
                writer.write(Some(Entry { version: schema.version, value: &new }));
                Ok(Some(value))
            })
        })
    }

    /// The number of entries. The time that this takes does not depend on that number.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Ended`] once the object is destroyed.
    pub fn len(&self) -> Result<usize, Error> {
        self.schema.raw.len()
    }

    /// Whether there are no entries.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Ended`] once the object is destroyed.
    pub fn is_empty(&self) -> Result<bool, Error> {
        self.len().map(|len| len == 0)
    }

    /// Removes all the entries. This is not atomic, so an entry that is written meanwhile may stay.
    ///
    /// # Errors
    ///
    /// As for [`remove`](Self::remove). After an error, some entries may be left.
    pub fn clear(&self) -> Result<(), Error> {
        self.schema.raw.clear()
    }

    /// Copies of the entries, in no particular order.
    ///
    /// The iterator keeps no lock between its steps, so the store can be changed meanwhile. A key
    /// that is present for the whole iteration is visited exactly once, and any other key at most
    /// once. An entry that cannot be read gives an error, and the iteration continues.
    ///
    /// ```
    /// # let (registry, context) =
    /// #     include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/plugin/example.rs.in"));
    /// let (sessions, now) = (context.store::<String, u64>("sessions")?, 100);
    /// sessions.insert("ada", &90)?;
    ///
    /// for entry in sessions.iter() {
    ///     let (user, expiry) = entry?;
    ///     if expiry < now {
    ///         // The session may have been renewed since it was read.
    ///         sessions.update(&user, |expiry| expiry.filter(|&expiry| expiry >= now))?;
    ///     }
    /// }
    /// assert!(sessions.is_empty()?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn iter(&self) -> impl Iterator<Item = Result<(K, V), Error>> + use<K, V> {
        let store = self.clone();
        let read = move |key: Vec<u8>| match store.get_encoded(&key)? {
            Some(value) => Ok(Some((store.decode_key(&key)?, value))),
            None => Ok(None),
        };
        let entries = self.encoded_keys().filter_map(move |key| key.and_then(&read).transpose());
        // Once the store has ended, report that once and stop.
        entries.scan(false, |ended, entry: Result<_, Error>| {
            let ends = entry.as_ref().is_err_and(|error| error.kind() == ErrorKind::Ended);
            (!std::mem::replace(ended, ends || *ended)).then_some(entry)
        })
    }

    /// Iterates over the keys, with the same guarantees as [`iter`](Self::iter). No value is
    /// decoded.
    pub fn keys(&self) -> impl Iterator<Item = Result<K, Error>> + use<K, V> {
        let store = self.clone();
        self.encoded_keys().map(move |key| store.decode_key(&key?))
    }

    fn encoded_keys(&self) -> impl Iterator<Item = Result<Vec<u8>, Error>> + use<K, V> {
        let (schema, mut cursor, mut keys) = (self.schema.clone(), Some(0), Vec::new());
        iter::from_fn(move || {
            while keys.is_empty() {
                match schema.raw.scan(cursor.take()?) {
                    Ok(part) => (cursor, keys) = part,
                    Err(error) => return Some(Err(error)),
                }
            }
            keys.pop().map(Ok)
        })
    }

    #[inline]
    fn get_encoded(&self, key: &[u8]) -> Result<Option<V>, Error> {
        self.schema.raw.get(key, |entry| self.schema.read(entry))?.transpose()
    }

    #[inline(always)]
    fn with_key<R>(
        &self,
        key: &(impl Serialize + ?Sized),
        work: impl FnOnce(&[u8]) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let mut buffer = codec::key::Buffer::new();
        work(buffer.encode(key).map_err(|cause| {
            self.schema.error(ErrorKind::Encode, format_args!("cannot encode the key: {cause}"))
        })?)
    }

    fn decode_key(&self, key: &[u8]) -> Result<K, Error> {
        codec::decode(key).map_err(|cause| {
            self.schema.error(ErrorKind::Decode, format_args!("cannot decode a key: {cause}"))
        })
    }
}

impl<K, V> Clone for Store<K, V> {
    fn clone(&self) -> Self {
        Self { schema: self.schema.clone(), key: PhantomData }
    }
}

impl<K, V> fmt::Debug for Store<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Schema { raw, version, .. } = &*self.schema;
        f.debug_struct("Store").field("name", &raw.name).field("version", version).finish()
    }
}
