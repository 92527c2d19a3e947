//! Safe calls to the host's table for stores. Everything here deals in encoded bytes.

use std::ffi::c_void;
use std::panic::{self, AssertUnwindSafe};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::{ptr, thread};

use super::error::{Error, ErrorKind};
use crate::plugin::abi::store::{self as abi, Stores};
use crate::plugin::abi::{Outcome, Reply, Slice};
use crate::plugin::boundary::failure::accept;
use crate::plugin::boundary::link;

/// An encoded value, and the version of its format.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub version: u32,
    pub value: &'a [u8],
}

impl Entry<'_> {
    pub fn to_abi(self) -> abi::Entry {
        abi::Entry { version: self.version, value: Slice::new(self.value) }
    }

    /// # Safety
    ///
    /// The entry's bytes stay readable and unchanged for as long as the result is used.
    pub unsafe fn from_abi(entry: abi::Entry) -> Self {
        // SAFETY: the caller's promise.
        Self { version: entry.version, value: unsafe { entry.value.items() } }
    }
}

fn table() -> Option<&'static Stores> {
    static TABLE: OnceLock<Option<Stores>> = OnceLock::new();
    let find = || match link::host() {
        // SAFETY: the ABI gives this name to this table.
        Some(_) => unsafe { link::extension(abi::NAME) },
        None => crate::shortcut::STORES,
    };
    TABLE.get_or_init(find).as_ref()
}

/// A counted reference to the host's record of an object's stores. It is `None` if the host has no
/// stores.
pub struct Owner(Option<(&'static Stores, abi::Owner)>);

// SAFETY: the ABI lets any thread use any owner.
unsafe impl Send for Owner {}
// SAFETY: as for `Send`.
unsafe impl Sync for Owner {}

impl Owner {
    /// # Safety
    ///
    /// `owner` is null, or is from this image's host and has a reference during this call.
    pub unsafe fn retain(owner: abi::Owner) -> Self {
        Self(table().filter(|_| !owner.0.is_null()).map(|table| {
            // SAFETY: the caller's promise.
            unsafe { (table.retain_owner)(owner) };
            (table, owner)
        }))
    }

    fn parts(&self, name: &str) -> Result<(&'static Stores, abi::Owner), Error> {
        let cause = "the host's version of objsys is too old to have stores";
        self.0.ok_or_else(|| Error::new(ErrorKind::Unsupported, name, cause))
    }

    /// Opens a store. `versions` lists the formats that the caller reads, beginning with the one
    /// that it writes.
    pub fn open(&self, name: &str, versions: &[u32]) -> Result<RawStore, Error> {
        let (table, owner) = self.parts(name)?;
        // SAFETY: `self` has a reference to the owner, and the rest is borrowed for the call.
        let word = unsafe {
            check(name, (table.open)(owner, Slice::new(name.as_bytes()), Slice::new(versions)))?
        };
        let store = abi::Store(ptr::with_exposed_provenance(word as usize));
        Ok(RawStore { table, store, name: name.into() })
    }

    pub fn counter(&self, name: &str) -> Result<RawCounter, Error> {
        let (table, owner) = self.parts(name)?;
        // SAFETY: as in `open`.
        let word = unsafe { check(name, (table.counter)(owner, Slice::new(name.as_bytes())))? };
        Ok(RawCounter { table, value: ptr::with_exposed_provenance(word as usize) })
    }
}

impl Clone for Owner {
    fn clone(&self) -> Self {
        // SAFETY: `self` has a reference.
        self.0.map_or(Self(None), |(_, owner)| unsafe { Self::retain(owner) })
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if let Some((table, owner)) = self.0 {
            // SAFETY: this gives up the one reference that `self` has.
            unsafe { (table.release_owner)(owner) }
        }
    }
}

/// One reference to a counter.
pub struct RawCounter {
    table: &'static Stores,
    value: *const AtomicU64,
}

// SAFETY: it is a counted reference to an atomic, which any thread may release.
unsafe impl Send for RawCounter {}
// SAFETY: as for `Send`.
unsafe impl Sync for RawCounter {}

impl RawCounter {
    #[inline]
    pub fn value(&self) -> &AtomicU64 {
        // SAFETY: this reference keeps it allocated.
        unsafe { &*self.value }
    }
}

impl Drop for RawCounter {
    fn drop(&mut self) {
        // SAFETY: this gives up the one reference that `self` has.
        unsafe { (self.table.release_counter)(self.value) }
    }
}

/// One reference to a store.
pub struct RawStore {
    table: &'static Stores,
    store: abi::Store,
    pub name: Box<str>,
}

// SAFETY: the ABI lets any thread use any store.
unsafe impl Send for RawStore {}
// SAFETY: as for `Send`.
unsafe impl Sync for RawStore {}

// In every call below, `self` has a reference to the store, and the slices are borrowed until the
// call returns.
impl RawStore {
    #[inline]
    pub fn get<R>(
        &self,
        key: &[u8],
        read: impl FnOnce(Entry<'_>) -> R,
    ) -> Result<Option<R>, Error> {
        // SAFETY: see above. `get` delivers an entry, whose bytes it lends while `read` runs.
        let (_, result) = unsafe {
            self.receive(
                |reply| (self.table.get)(self.store, Slice::new(key), reply),
                |entry: &abi::Entry| read(Entry::from_abi(*entry)),
            )?
        };
        Ok(result)
    }

    pub fn contains(&self, key: &[u8]) -> Result<bool, Error> {
        // SAFETY: see above. `get` takes a null reply.
        unsafe { self.flag((self.table.get)(self.store, Slice::new(key), ptr::null_mut())) }
    }

    /// Tries to write the entry, and returns whether it did. It does not if the old entry may have
    /// fields that the caller must inspect first.
    pub fn try_insert(&self, key: &[u8], entry: Entry<'_>) -> Result<bool, Error> {
        // SAFETY: see above.
        unsafe { self.flag((self.table.insert)(self.store, Slice::new(key), entry.to_abi(), true)) }
    }

    pub fn remove(&self, key: &[u8]) -> Result<bool, Error> {
        // SAFETY: see above.
        unsafe { self.flag((self.table.remove)(self.store, Slice::new(key))) }
    }

    /// Runs `change` on the key's entry. The key stays as it is unless `change` uses its [`Writer`].
    pub fn update<R, F>(&self, key: &[u8], change: F) -> Result<R, Error>
    where
        F: FnOnce(Option<Entry<'_>>, Writer<'_>) -> Result<R, Error>,
    {
        unsafe extern "C" fn run<R, F: FnOnce(Option<Entry<'_>>, Writer<'_>) -> R>(
            context: *mut c_void,
            old: *const abi::Entry,
            reply: *mut Reply,
        ) {
            // SAFETY: the context is the callback below, and the host lends the rest for this call.
            let (callback, old) = unsafe {
                (
                    &mut *context.cast::<Callback<F, R>>(),
                    old.as_ref().map(|it| Entry::from_abi(*it)),
                )
            };
            callback.run(|change| change(old, Writer(&reply)));
        }
        let mut callback = Callback::new(change);
        let (run, context) = (run::<Result<R, Error>, F>, (&raw mut callback).cast());
        // SAFETY: see above. `run` has the callback's types.
        let outcome = unsafe {
            check(&self.name, (self.table.update)(self.store, Slice::new(key), run, context))
        };
        let result = callback.finish();
        outcome.and_then(|_| result.expect("an update that succeeds has run its closure"))
    }

    pub fn len(&self) -> Result<usize, Error> {
        // SAFETY: see above.
        unsafe { check(&self.name, (self.table.len)(self.store)) }.map(|len| len as usize)
    }

    pub fn clear(&self) -> Result<(), Error> {
        // SAFETY: see above.
        unsafe { check(&self.name, (self.table.clear)(self.store)) }.map(drop)
    }

    /// Returns some of the keys, and the cursor for the next call, or `None` after the last keys.
    /// The first cursor is 0.
    pub fn scan(&self, cursor: u64) -> Result<(Option<u64>, Vec<Vec<u8>>), Error> {
        // SAFETY: see above. `scan` delivers a slice of slices of bytes.
        let (next, keys) = unsafe {
            self.receive(
                |reply| (self.table.scan)(self.store, cursor, reply),
                |keys: &Slice| keys.items::<Slice>().iter().map(|it| it.items().to_vec()).collect(),
            )?
        };
        Ok(((next != 0).then_some(next), keys.unwrap_or_default()))
    }

    /// # Safety
    ///
    /// As for [`check`].
    unsafe fn flag(&self, outcome: Outcome) -> Result<bool, Error> {
        // SAFETY: the caller's promise.
        unsafe { check(&self.name, outcome) }.map(|word| word != 0)
    }

    /// Makes `call`, and passes the value that it delivers, if any, to `take`. Returns the word of
    /// the call's outcome, and the result of `take`.
    ///
    /// # Safety
    ///
    /// `call` calls a function of the table that delivers a `T` or nothing.
    #[inline(always)]
    unsafe fn receive<T, R, F: FnOnce(&T) -> R>(
        &self,
        call: impl FnOnce(*mut Reply) -> Outcome,
        take: F,
    ) -> Result<(u64, Option<R>), Error> {
        #[repr(C)]
        struct Inbox<F, R>(Reply, Callback<F, R>);

        unsafe extern "C" fn deliver<T, R, F: FnOnce(&T) -> R>(
            reply: *mut Reply,
            value: *const c_void,
            _: bool,
        ) {
            // SAFETY: only the inbox below names this function, and the caller promised a `T`.
            unsafe { (*reply.cast::<Inbox<F, R>>()).1.run(|take| take(&*value.cast())) }
        }
        let mut inbox = Inbox(Reply { deliver: deliver::<T, R, F> }, Callback::<F, R>::new(take));
        // SAFETY: the caller's promise.
        let word = unsafe { check(&self.name, call((&raw mut inbox).cast())) };
        let result = inbox.1.finish();
        Ok((word?, result))
    }
}

impl Drop for RawStore {
    fn drop(&mut self) {
        // SAFETY: this gives up the one reference that `self` has.
        unsafe { (self.table.release)(self.store) }
    }
}

/// Lets the closure of an update set the key's new entry.
pub struct Writer<'a>(&'a *mut Reply);

impl Writer<'_> {
    /// `None` removes the key.
    pub fn write(self, entry: Option<Entry<'_>>) {
        let (reply, entry) = (*self.0, entry.map(Entry::to_abi));
        let entry = entry.as_ref().map_or(ptr::null(), ptr::from_ref);
        // SAFETY: the lifetime keeps this within the update, whose reply takes an entry or null.
        unsafe { ((*reply).deliver)(reply, entry.cast(), true) }
    }
}

/// A closure that the host calls. A panic in the closure is caught, and resumed after the host's
/// function has returned. So the host releases its locks as usual, and the caller sees the original
/// panic.
struct Callback<F, R> {
    closure: Option<F>,
    result: Option<thread::Result<R>>,
}

impl<F, R> Callback<F, R> {
    #[inline(always)]
    fn new(closure: F) -> Self {
        Self { closure: Some(closure), result: None }
    }

    #[inline(always)]
    fn run(&mut self, call: impl FnOnce(F) -> R) {
        if let Some(closure) = self.closure.take() {
            self.result = Some(panic::catch_unwind(AssertUnwindSafe(|| call(closure))));
        }
    }

    #[inline(always)]
    fn finish(self) -> Option<R> {
        self.result.map(|result| result.unwrap_or_else(|payload| panic::resume_unwind(payload)))
    }
}

/// # Safety
///
/// A function of the table has just returned `outcome`.
#[inline(always)]
unsafe fn check(store: &str, outcome: Outcome) -> Result<u64, Error> {
    // SAFETY: the caller's promise, and the host is always mapped.
    unsafe { accept(outcome) }.map_err(|failure| Error::from_host(store, failure))
}
