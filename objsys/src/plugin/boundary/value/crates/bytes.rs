//! `Bytes`. A large buffer is not copied. It stays in its sender's memory, and an owner object
//! keeps it alive.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{ptr, slice};

use bytes::{Bytes, BytesMut};

use crate::plugin::abi::{Handle, Slice, Vtable};
use crate::plugin::boundary::call::vtable;
use crate::plugin::boundary::shared::Reference;
use crate::plugin::boundary::value::converted::converted;
use crate::plugin::boundary::value::{Failure, Lift, Scope, Type, Value, forms};

/// The smallest size that is shared rather than copied. A smaller buffer is cheap to copy, and a
/// copy keeps no plugin mapped.
const LARGE: usize = 32 << 10;

#[repr(C)]
#[derive(Clone, Copy)]
pub struct RawBytes {
    data: Slice,
    /// Null, or an object with no methods. The data stays valid and unchanged while it lives.
    owner: *const Handle,
}

// SAFETY: the view points to the bytes, and to an object that the scope keeps.
unsafe impl Value for Bytes {
    type Raw = RawBytes;
    const TYPE: &'static Type = &Type::As(
        "Bytes",
        &Type::Of(&forms::TUPLE, &[<Vec<u8>>::TYPE, &Type::Of(&forms::OWNER, &[])]),
    );

    fn __lend(&self, scope: &Scope) -> Result<RawBytes, Failure> {
        const VTABLE: &Vtable = &vtable::<Bytes>(&[]);
        let data = Slice::new(self);
        if self.len() < LARGE {
            return Ok(RawBytes { data, owner: ptr::null() });
        }
        let known = received().owner_of(self);
        // SAFETY: the vtable is for a `Box<Bytes>`, and a reference's destructor uses only the host.
        let owner = unsafe {
            let owner = known.unwrap_or_else(|| Reference::share(self.clone(), VTABLE));
            (*scope.park(owner)).as_ptr()
        };
        Ok(RawBytes { data, owner })
    }

    unsafe fn __lift(raw: &RawBytes, _: &Scope) -> Result<Self, Failure> {
        // SAFETY: the caller's promise about the view.
        let data = unsafe { raw.data.items::<u8>() };
        if raw.owner.is_null() {
            return Ok(Self::copy_from_slice(data));
        }
        // SAFETY: as above.
        let owner = unsafe { Reference::retain(raw.owner) };
        let serial = received().insert(data, owner);
        Ok(Self::from_owner(Foreign { start: data.as_ptr(), len: data.len(), serial }))
    }
}

// SAFETY: the result is a copy, or has a reference to the owner of its bytes.
unsafe impl Lift<'_> for Bytes {}

converted! {
    impl[] BytesMut as "BytesMut" => Vec<u8> {
        lend: |bytes, scope| <&[u8]>::__lend(&&bytes[..], scope),
        lift: |bytes| Ok(Bytes::from(bytes).into()),
    }
}

/// Bytes in another image's memory. Its entry in [`Received`] has the reference to their owner.
struct Foreign {
    start: *const u8,
    len: usize,
    serial: u64,
}

// SAFETY: the bytes never change, and any thread may release their owner.
unsafe impl Send for Foreign {}

impl AsRef<[u8]> for Foreign {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the owner lives until `self` is dropped.
        unsafe { slice::from_raw_parts(self.start, self.len) }
    }
}

impl Drop for Foreign {
    fn drop(&mut self) {
        // The lock must be released before the owner is, because releasing the owner may drop
        // another `Foreign`.
        let owner = received().remove((self.start.addr(), self.serial));
        drop(owner);
    }
}

/// The owners of the bytes that this image has received.
///
/// When received bytes are passed on, they are sent with their original owner. Otherwise each call
/// would add a link to a chain of owners, and a plugin that returned the host's own bytes would
/// stay mapped for as long as they live.
struct Received {
    /// Maps each buffer's start address and a serial number to the buffer's end address and its
    /// owner.
    buffers: BTreeMap<(usize, u64), (usize, Reference)>,
    serial: u64,
}

fn received() -> MutexGuard<'static, Received> {
    static RECEIVED: Mutex<Received> = Mutex::new(Received { buffers: BTreeMap::new(), serial: 0 });
    RECEIVED.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Received {
    fn insert(&mut self, data: &[u8], owner: Reference) -> u64 {
        let span = data.as_ptr_range();
        self.serial += 1;
        self.buffers.insert((span.start.addr(), self.serial), (span.end.addr(), owner));
        self.serial
    }

    fn remove(&mut self, key: (usize, u64)) -> Option<Reference> {
        let (_, owner) = self.buffers.remove(&key)?;
        if self.buffers.is_empty() {
            // An emptied map keeps a node, which a plugin would leave behind.
            self.buffers = BTreeMap::new();
        }
        Some(owner)
    }

    /// Finds the owner of a received buffer that contains `data`. Only the nearest buffers are
    /// searched. Missing one is still correct, and only adds a link to the chain of owners.
    fn owner_of(&self, data: &[u8]) -> Option<Reference> {
        let span = data.as_ptr_range();
        let mut nearest = self.buffers.range(..=(span.start.addr(), u64::MAX)).rev().take(16);
        let (_, (_, owner)) = nearest.find(|(_, (end, _))| span.end.addr() <= *end)?;
        Some(owner.clone())
    }
}
