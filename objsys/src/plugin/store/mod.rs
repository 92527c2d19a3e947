//! Maps that the host keeps for an object, so that a swap has nothing to carry.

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
/// not count, nor does the width of a number. A key's own `Eq` and `Hash` are not used.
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
    /// Its entries are in version 1 of their format. Fields go by name, so a struct can gain
    /// `#[serde(default)]` fields. For other changes, see [`versioned_store`](Self::versioned_store).
    pub fn store<K, V>(&self, name: &str) -> Result<Store<K, V>, Error>
    where
        K: Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        self.versioned_store(name, 1, &[], |saved| saved.decode())
    }

    /// Opens a store whose entries this code writes in `version` of their format.
    ///
    /// An entry in one of the `accepted` versions goes through `upgrade` whenever it is read, and
    /// keeps its version until it is written.
    ///
    /// ```
    /// use objsys::{Context, Store, store};
    ///
    /// /// Version 1 had kilometres, and version 2 has metres.
    /// fn distances(context: &Context) -> Result<Store<String, u64>, store::Error> {
    ///     context.versioned_store("distances", 2, &[1], |saved| {
    ///         Ok(1000 * u64::from(saved.decode::<u32>()?))
    ///     })
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Version`] if the store has an entry in any other version, or is still open in
    /// code that writes another. A constructor that passes the error on has its swap refused, and
    /// the old version goes on serving.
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
    pub fn counter(&self, name: &str) -> Result<Counter, Error> {
        self.owner.counter(name).map(|raw| Counter(Arc::new(raw)))
    }
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> Store<K, V> {
    /// A copy of the key's value. It never waits for an [`update`](Self::update).
    #[inline]
    pub fn get<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<Option<V>, Error>
    where
        K: Borrow<Q>,
    {
        self.with_key(key, |key| self.get_encoded(key))
    }

    /// Whether the key has an entry. The value is not decoded.
    pub fn contains_key<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<bool, Error>
    where
        K: Borrow<Q>,
    {
        self.with_key(key, |key| self.schema.raw.contains(key))
    }

    /// Sets the key's value.
    ///
    /// If the entry has fields that `V` does not know, because a newer build wrote it, they are
    /// kept. To start without them, [`remove`](Self::remove) the key first.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::UnreadFields`] if such a field cannot be kept. That includes an entry that is
    /// not a `V`, and has a field that `value` lacks.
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
    pub fn remove<Q: Serialize + ?Sized>(&self, key: &Q) -> Result<bool, Error>
    where
        K: Borrow<Q>,
    {
        self.with_key(key, |key| self.schema.raw.remove(key))
    }

    /// Replaces the key's value with what `change` makes of it, and returns the new value. `None`
    /// stands for no entry.
    ///
    /// `change` runs once. Meanwhile other writes to this key wait, and reads see the old value.
    /// It may use any store, this one included. A write that would wait for its own thread, directly
    /// or through other updates, fails with [`ErrorKind::Deadlock`]. Fields that `V` does not know
    /// are kept, as in [`insert`](Self::insert).
    ///
    /// ```
    /// /// Takes one from the stock, and says whether there was any.
    /// fn sell(stock: &objsys::Store<String, u32>, item: &str) -> Result<bool, objsys::store::Error> {
    ///     let mut sold = false;
    ///     stock.update(item, |count| {
    ///         sold = count.is_some();
    ///         count.map(|count| count - 1).filter(|&left| left > 0)
    ///     })?;
    ///     Ok(sold)
    /// }
    /// ```
    ///
    /// # Panics
    ///
    /// A panic in `change` goes on to the caller. The entry is then as it was, and stays usable.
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

    /// How many entries there are. The time that it takes does not depend on their number.
    pub fn len(&self) -> Result<usize, Error> {
        self.schema.raw.len()
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> Result<bool, Error> {
        self.len().map(|len| len == 0)
    }

    /// Removes the entries, a part at a time. One that is written meanwhile may stay, and so may
    /// some others after an error.
    pub fn clear(&self) -> Result<(), Error> {
        self.schema.raw.clear()
    }

    /// Copies of the entries, in no particular order.
    ///
    /// The iterator locks nothing between its steps, so the store can be changed meanwhile. A key
    /// that is there throughout comes exactly once, and any other at most once. An entry that
    /// cannot be read gives an error, and the iteration goes on.
    ///
    /// ```
    /// fn expire(sessions: &objsys::Store<String, u64>, now: u64) -> Result<(), objsys::store::Error> {
    ///     for entry in sessions.iter() {
    ///         let (user, expiry) = entry?;
    ///         if expiry < now {
    ///             // The session may have been renewed since it was read.
    ///             sessions.update(&user, |expiry| expiry.filter(|&expiry| expiry >= now))?;
    ///         }
    ///     }
    ///     Ok(())
    /// }
    /// ```
    pub fn iter(&self) -> impl Iterator<Item = Result<(K, V), Error>> + use<K, V> {
        let store = self.clone();
        let read = move |key: Vec<u8>| match store.get_encoded(&key)? {
            Some(value) => Ok(Some((store.decode_key(&key)?, value))),
            None => Ok(None),
        };
        let entries = self.encoded_keys().filter_map(move |key| key.and_then(&read).transpose());
        // One error is enough to say that the store has ended.
        entries.scan(false, |ended, entry: Result<_, Error>| {
            let ends = entry.as_ref().is_err_and(|error| error.kind() == ErrorKind::Ended);
            (!std::mem::replace(ended, ends || *ended)).then_some(entry)
        })
    }

    /// The keys, by the rules of [`iter`](Self::iter). No value is decoded.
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
