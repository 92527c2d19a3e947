//! The functions through which plugins, and the host's own classes, reach their stores.
//!
//! In the ABI, an *owner* is a weak reference to an [`ObjectRecord`], and a *store* is a pointer to
//! an [`Opened`] in an `Arc`. The ABI requires a caller to keep its reference to the owner or the
//! store throughout each call, and to keep every slice that it passes valid for that call. The
//! comments below call that "the ABI's promise".

use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use super::opened::Opened;
use super::pair::{Keeper, Key, Pair};
use super::table::{Change, Table, ended};
use super::{Counter, ObjectStores};
use crate::host::object::ObjectRecord;
use crate::plugin::abi::store::{self as abi, Owner, Store, Stores};
use crate::plugin::abi::{Outcome, Reply, Slice};
use crate::plugin::boundary::codec::key;
use crate::plugin::boundary::failure::{Failure, catch, conclude};
use crate::plugin::store::raw::Entry;

pub static TABLE: Stores = Stores {
    size: size_of::<Stores>(),
    retain_owner,
    release_owner,
    open,
    release,
    get,
    insert,
    remove,
    update,
    len,
    clear,
    scan,
    counter,
    release_counter,
};

/// The owner that is lent to an object's constructor, through which the constructor opens stores.
pub struct LentOwner(Weak<ObjectRecord>);

impl LentOwner {
    pub fn new(record: &Arc<ObjectRecord>) -> Self {
        Self(Arc::downgrade(record))
    }

    pub fn as_abi(&self) -> Owner {
        Owner(self.0.as_ptr().cast())
    }
}

/// # Safety
///
/// The caller has a reference to `owner`, which the result only borrows.
unsafe fn borrow_owner(owner: Owner) -> ManuallyDrop<Weak<ObjectRecord>> {
    // SAFETY: every owner comes from a `LentOwner`, and the caller's promise keeps it allocated.
    ManuallyDrop::new(unsafe { Weak::from_raw(owner.0.cast()) })
}

unsafe extern "C" fn retain_owner(owner: Owner) {
    // SAFETY: the ABI's promise.
    std::mem::forget(Weak::clone(&*unsafe { borrow_owner(owner) }));
}

unsafe extern "C" fn release_owner(owner: Owner) {
    // SAFETY: the ABI's promise, and the caller gives its reference up.
    drop(ManuallyDrop::into_inner(unsafe { borrow_owner(owner) }));
}

/// # Safety
///
/// The ABI's promise, for an owner and a name.
unsafe fn find<T>(
    owner: Owner,
    name: Slice,
    find: impl FnOnce(&mut ObjectStores, String) -> T,
) -> Result<T, Failure> {
    // SAFETY: the caller's promise.
    let (record, name) = unsafe { (borrow_owner(owner).upgrade(), name.to_text()) };
    record.and_then(|record| record.with_stores(|stores| find(stores, name))).ok_or_else(ended)
}

fn into_word<T>(reference: Arc<T>) -> u64 {
    Arc::into_raw(reference).expose_provenance() as u64
}

unsafe extern "C" fn open(owner: Owner, name: Slice, versions: Slice) -> Outcome {
    conclude(|| {
        // SAFETY: the ABI's promise.
        let (table, readable) =
            unsafe { (find(owner, name, ObjectStores::table)?, versions.items::<u32>()) };
        Opened::new(table, readable).map(Arc::new).map(into_word)
    })
}

unsafe extern "C" fn release(store: Store) {
    if !store.0.is_null() {
        // SAFETY: it came from `open`, and the caller gives its reference up.
        unsafe { Arc::decrement_strong_count(store.0.cast::<Opened>()) }
    }
}

unsafe extern "C" fn counter(owner: Owner, name: Slice) -> Outcome {
    // SAFETY: the ABI's promise.
    conclude(|| unsafe { find(owner, name, ObjectStores::counter) }.map(into_word))
}

unsafe extern "C" fn release_counter(counter: *const AtomicU64) {
    if !counter.is_null() {
        // SAFETY: it came from `counter`, and the caller gives its reference up.
        unsafe { Arc::decrement_strong_count(counter.cast::<Counter>()) }
    }
}

/// # Safety
///
/// The ABI's promise, for a store.
#[inline(always)]
unsafe fn with_table(store: Store, work: impl FnOnce(&Table) -> Result<u64, Failure>) -> Outcome {
    // SAFETY: the caller's promise.
    conclude(|| work(&unsafe { &*store.0.cast::<Opened>() }.table))
}

/// # Safety
///
/// The ABI's promise, for a store and a key.
#[inline(always)]
unsafe fn with_key(
    store: Store,
    key: Slice,
    work: impl FnOnce(&Table, Key<'_>) -> Result<bool, Failure>,
) -> Outcome {
    // SAFETY: the caller's promise.
    let key = unsafe { key.items() };
    let work = |table: &Table| {
        let key = key::canonical(key)
            .map_err(|cause| Failure::failed(format_args!("cannot use the key: {cause}")))?;
        work(table, table.key(&key)).map(u64::from)
    };
    // SAFETY: the caller's promise.
    unsafe { with_table(store, work) }
}

/// # Safety
///
/// `reply` is a caller's, and expects a `T`.
unsafe fn deliver<T>(reply: *mut Reply, value: &T) {
    // SAFETY: the caller's promise.
    unsafe { ((*reply).deliver)(reply, std::ptr::from_ref(value).cast(), false) }
}

unsafe extern "C" fn get(store: Store, key: Slice, reply: *mut Reply) -> Outcome {
    let get = |table: &Table, key: Key<'_>| {
        let mut keeper = Keeper::default();
        let entry = table.get(key, &mut keeper)?;
        if let Some(entry) = entry.filter(|_| !reply.is_null()) {
            // SAFETY: the ABI has this reply expect an entry.
            unsafe { deliver(reply, &entry.to_abi()) };
        }
        Ok(entry.is_some())
    };
    // SAFETY: the ABI's promise.
    unsafe { with_key(store, key, get) }
}

/// # Safety
///
/// The entry's bytes are readable.
unsafe fn copy(key: Key<'_>, entry: abi::Entry) -> Result<Pair, Failure> {
    if entry.value.len == 0 {
        return Err(Failure::failed("the value is empty, and so is not MessagePack"));
    }
    // SAFETY: the caller's promise.
    Ok(Pair::new(key, unsafe { Entry::from_abi(entry) }))
}

unsafe extern "C" fn insert(store: Store, key: Slice, entry: abi::Entry, careful: bool) -> Outcome {
    let is_safe = |old: Entry<'_>| old.version == entry.version && key::is_scalar(old.value);
    let insert = |table: &Table, key: Key<'_>| {
        // SAFETY: the ABI's promise.
        let mut new = Some(unsafe { copy(key, entry) }?);
        table.write(key, |old| {
            let new = new.take_if(|_| !careful || old.is_none_or(is_safe));
            new.map_or(Change::Keep, Change::Set)
        })?;
        Ok(new.is_none())
    };
    // SAFETY: the ABI's promise.
    unsafe { with_key(store, key, insert) }
}

unsafe extern "C" fn remove(store: Store, key: Slice) -> Outcome {
    let remove = |table: &Table, key: Key<'_>| {
        let mut was_there = false;
        table.write(key, |old| {
            was_there = old.is_some();
            Change::Remove
        })?;
        Ok(was_there)
    };
    // SAFETY: the ABI's promise.
    unsafe { with_key(store, key, remove) }
}

/// The reply that an update's callback delivers to, and the last change that it delivered.
#[repr(C)]
struct Inbox<'a> {
    reply: Reply,
    key: Key<'a>,
    change: Result<Change, Failure>,
}

unsafe extern "C" fn receive_change(reply: *mut Reply, entry: *const c_void, _: bool) {
    // SAFETY: this function is only ever in the reply at the start of an `Inbox`, and the ABI
    // passes it an entry or null.
    let (inbox, entry) =
        unsafe { (&mut *reply.cast::<Inbox<'_>>(), entry.cast::<abi::Entry>().as_ref()) };
    inbox.change = catch(|| match entry {
        // SAFETY: the ABI lends the entry's bytes for this call.
        Some(entry) => unsafe { copy(inbox.key, *entry) }.map(Change::Set),
        None => Ok(Change::Remove),
    });
}

unsafe extern "C" fn update(
    store: Store,
    key: Slice,
    change: abi::Change,
    context: *mut c_void,
) -> Outcome {
    let update = |table: &Table, key: Key<'_>| {
        let mut failure = None;
        table.update(key, |old| {
            let reply = Reply { deliver: receive_change };
            let mut inbox = Inbox { reply, key, change: Ok(Change::Keep) };
            let old = old.map(Entry::to_abi);
            let old = old.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
            // SAFETY: the context is the one that came with the function. The entry and the inbox
            // outlive the call.
            unsafe { change(context, old, (&raw mut inbox).cast()) };
            inbox.change.unwrap_or_else(|cause| {
                failure = Some(cause);
                Change::Keep
            })
        })?;
        failure.map_or(Ok(false), Err)
    };
    // SAFETY: the ABI's promise.
    unsafe { with_key(store, key, update) }
}

unsafe extern "C" fn len(store: Store) -> Outcome {
    let len = |table: &Table| table.check_alive().map(|()| table.totals.entries() as u64);
    // SAFETY: the ABI's promise.
    unsafe { with_table(store, len) }
}

unsafe extern "C" fn clear(store: Store) -> Outcome {
    // SAFETY: the ABI's promise.
    unsafe { with_table(store, |table| table.clear().map(|()| 0)) }
}

unsafe extern "C" fn scan(store: Store, cursor: u64, reply: *mut Reply) -> Outcome {
    let scan = |table: &Table| {
        let (mut bytes, mut bounds) = (Vec::new(), vec![0]);
        let next = table.scan(cursor.try_into().unwrap_or(usize::MAX), |key| {
            key::to_message(key, &mut bytes);
            bounds.push(bytes.len());
        })?;
        let keys = Vec::from_iter(bounds.windows(2).map(|it| Slice::new(&bytes[it[0]..it[1]])));
        // SAFETY: the ABI has this reply expect a slice of keys.
        unsafe { deliver(reply, &Slice::new(&keys)) };
        Ok(next.unwrap_or(0) as u64)
    };
    // SAFETY: the ABI's promise.
    unsafe { with_table(store, scan) }
}
