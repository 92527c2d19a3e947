//! Lends a `Serde` value to a receiver whose formats are not known.
//!
//! A call's arguments are lent before a version is chosen, and a method does not know its caller.
//! So the view is always plain MessagePack, exactly as older builds and C expect it. If the value
//! might not survive in that format, the sender also encodes a *twin* in the exact format. It
//! enters the twin in a table, under the view's address, for as long as the view is lent. A
//! receiver that knows about the table reads the twin instead.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::Error;
use super::wire::EXACT;
use super::{Format, check_plain, decode_whole, encode};
use crate::plugin::abi::Slice;
use crate::plugin::abi::codec::{TWINS, Twins};
use crate::plugin::boundary::link;

/// An encoded value. Its view stays where it is when this is moved.
pub struct Lent {
    /// Either the plain message alone, or an optional byte of padding, the plain message and the
    /// twin.
    buffer: Vec<u8>,
    /// Where the plain message lies, if it has a twin.
    plain: Option<(usize, usize)>,
}

impl Lent {
    pub fn new<T: Serialize + DeserializeOwned>(value: &T) -> Result<Self, Error> {
        let mut plain = Vec::with_capacity(128);
        let readable = match encode::write(value, Format::Plain, &mut plain) {
            Ok(false) => return Ok(Self { buffer: plain, plain: None }),
            Ok(true) => check_plain::<T>(&plain).is_ok(),
            Err(error) if error.is_too_deep() => return Err(error),
            Err(_) => false,
        };
        let twin = super::encode_exact(value)?;
        // If the plain message is unusable, a receiver that does not find the twin must fail. So
        // the view is then a lone `EXACT` byte, which is not valid MessagePack.
        Ok(Self::with_twin(if readable { &plain } else { &[EXACT] }, &twin))
    }

    fn with_twin(plain: &[u8], twin: &[u8]) -> Self {
        let mut buffer = Vec::with_capacity(1 + plain.len() + twin.len());
        if !may_have_twin(buffer.as_ptr()) {
            buffer.push(0);
        }
        let (start, end) = (buffer.len(), buffer.len() + plain.len());
        buffer.extend_from_slice(plain);
        buffer.extend_from_slice(twin);
        let lent = Self { buffer, plain: Some((start, end)) };
        // SAFETY: the buffer never changes again, and `drop` withdraws the entry before it is freed.
        unsafe { (table().offer)(lent.view(), Slice::new(&lent.buffer[end..])) };
        lent
    }

    pub fn view(&self) -> Slice {
        Slice::new(self.plain.map_or(&self.buffer[..], |(start, end)| &self.buffer[start..end]))
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        if self.plain.is_some() {
            // SAFETY: `with_twin` offered this view.
            unsafe { (table().withdraw)(self.view()) };
        }
    }
}

/// Decodes a lent value, from its twin if it has one.
///
/// # Safety
///
/// `view` is readable, and stays lent until this returns.
pub unsafe fn decode_lent<T: Serialize + DeserializeOwned>(view: Slice) -> Result<T, Error> {
    // SAFETY: the caller's promise. A twin lives as long as its view is lent.
    let message = unsafe {
        let twin = may_have_twin(view.ptr.cast()).then(|| (table().find)(view));
        twin.filter(|twin| twin.len > 0).unwrap_or(view).items()
    };
    if message == [EXACT] {
        return Err(Error::new(
            "plain MessagePack cannot express it, and the host is too old for more",
        ));
    }
    decode_whole(message)
}

/// A view that has a twin is placed at an odd address. Allocators return even addresses, so views
/// without a twin seldom need a look-up.
fn may_have_twin(view: *const u8) -> bool {
    view.addr() % 2 == 1
}

/// The host's table of twins. In a host, or under a host that is too old to have one, this is the
/// image's own table.
fn table() -> &'static Twins {
    // The answer is kept, so that an entry is withdrawn from the table that it was offered to.
    static CHOSEN: OnceLock<Twins> = OnceLock::new();
    // SAFETY: the ABI gives this name to this table.
    CHOSEN.get_or_init(|| unsafe { link::extension(TWINS) }.unwrap_or(TABLE))
}

pub static TABLE: Twins = Twins { size: size_of::<Twins>(), offer, withdraw, find };

/// From a view's address and length to its twin's.
type Shard = BTreeMap<(usize, usize), (usize, usize)>;

fn shard(view: Slice) -> (MutexGuard<'static, Shard>, (usize, usize)) {
    const BITS: u32 = 6;
    static SHARDS: [Mutex<Shard>; 1 << BITS] = [const { Mutex::new(Shard::new()) }; 1 << BITS];
    let index = (view.ptr.addr() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BITS);
    let shard = SHARDS[index as usize].lock().unwrap_or_else(PoisonError::into_inner);
    (shard, (view.ptr.addr(), view.len))
}

extern "C" fn offer(view: Slice, twin: Slice) {
    let (mut shard, key) = shard(view);
    shard.insert(key, (twin.ptr.expose_provenance(), twin.len));
}

extern "C" fn withdraw(view: Slice) {
    let (mut shard, key) = shard(view);
    shard.remove(&key);
    if shard.is_empty() {
        // An empty map keeps a node, which a plugin would leave behind when it is unloaded.
        *shard = Shard::new();
    }
}

extern "C" fn find(view: Slice) -> Slice {
    let (shard, key) = shard(view);
    let (address, len) = shard.get(&key).copied().unwrap_or_default();
    Slice { ptr: std::ptr::with_exposed_provenance(address), len }
}
