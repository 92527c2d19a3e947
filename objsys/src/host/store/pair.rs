//! A key and its value, stored as compactly as possible.

use std::hash::{BuildHasher, Hasher, RandomState};

use super::block::{Block, Pin};
use crate::plugin::store::raw::Entry;

/// A key in its canonical form, with its hash.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: u64,
}

impl<'a> Key<'a> {
    /// Keys often come from the network, so this uses the standard library's keyed hash, which
    /// resists attacks by collisions.
    #[inline]
    pub fn new(bytes: &'a [u8], seed: &RandomState) -> Self {
        let mut hasher = seed.build_hasher();
        hasher.write(bytes);
        // The top 16 bits choose the shard and the hash table's tag, and the low 32 bits choose the
        // bucket. The bits between are cleared, because a boxed pair has no room to store them.
        Self { bytes, hash: hasher.finish() & 0xffff_0000_ffff_ffff }
    }
}

/// A key and its entry. An empty value means that the key has no entry, since no encoded value is
/// empty.
pub enum Pair {
    Inline(Inline),
    /// A pair on the heap. It stores its hash, so that growing a shard does not have to read the
    /// block.
    Boxed {
        hash_high: u16,
        hash_low: u32,
        block: Block,
    },
}

/// A pair that is small enough to be stored in the hash table itself, such as two numbers.
#[derive(Clone, Copy)]
pub struct Inline {
    version: u8,
    key_end: u8,
    end: u8,
    bytes: [u8; Inline::CAPACITY],
}

impl Inline {
    const CAPACITY: usize = 20;

    #[inline]
    fn parts(&self) -> (&[u8], Entry<'_>) {
        let (key, value) = self.bytes[..self.end.into()].split_at(self.key_end.into());
        (key, Entry { version: self.version.into(), value })
    }
}

/// Splits a block into its key and its entry. A block contains the format version, the key's
/// length, the key and the value, in that order.
#[inline]
fn block_parts(block: &[u8]) -> (&[u8], Entry<'_>) {
    let (&[a, b, c, d, ref key_len @ ..], rest) =
        block.split_first_chunk::<8>().expect("every block has a header");
    let (key, value) = rest.split_at(u32::from_ne_bytes(*key_len) as usize);
    (key, Entry { version: u32::from_ne_bytes([a, b, c, d]), value })
}

impl Pair {
    /// No key and no entry.
    pub const EMPTY: Self =
        Self::Inline(Inline { version: 0, key_end: 0, end: 0, bytes: [0; Inline::CAPACITY] });

    pub fn new(key: Key<'_>, Entry { version, value }: Entry<'_>) -> Self {
        let (key_end, end) = (key.bytes.len(), key.bytes.len() + value.len());
        if let (Ok(version), ..=Inline::CAPACITY) = (u8::try_from(version), end) {
            let mut bytes = [0; Inline::CAPACITY];
            bytes[..key_end].copy_from_slice(key.bytes);
            bytes[key_end..end].copy_from_slice(value);
            return Self::Inline(Inline { version, key_end: key_end as u8, end: end as u8, bytes });
        }
        let key_len = u32::try_from(key_end).expect("a canonical key is within its limit");
        let bytes = [&version.to_ne_bytes(), &key_len.to_ne_bytes(), key.bytes, value].concat();
        let (hash_high, hash_low) = ((key.hash >> 48) as u16, key.hash as u32);
        Self::Boxed { hash_high, hash_low, block: Block::new(bytes.into()) }
    }

    /// A key with no entry.
    pub fn vacant(key: Key<'_>) -> Self {
        Self::new(key, Entry { version: 0, value: &[] })
    }

    #[inline]
    fn parts(&self) -> (&[u8], Entry<'_>) {
        match self {
            Self::Inline(inline) => inline.parts(),
            Self::Boxed { block, .. } => block_parts(block),
        }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        self.parts().0
    }

    #[inline]
    pub fn entry(&self) -> Option<Entry<'_>> {
        Some(self.parts().1).filter(|entry| !entry.value.is_empty())
    }

    /// The entry, in a form that outlives the pair. `keeper` keeps its bytes valid.
    #[inline]
    pub fn detach<'a>(&self, keeper: &'a mut Keeper) -> Option<Entry<'a>> {
        let (_, entry) = match self {
            Self::Inline(inline) => keeper.copy.insert(*inline).parts(),
            Self::Boxed { block, .. } => {
                block_parts(block.read(keeper.pin.get_or_insert_with(super::block::pin)))
            }
        };
        Some(entry).filter(|entry| !entry.value.is_empty())
    }

    pub fn hash(&self, seed: &RandomState) -> u64 {
        match *self {
            Self::Inline(_) => Key::new(self.key(), seed).hash,
            Self::Boxed { hash_high, hash_low, .. } => {
                u64::from(hash_high) << 48 | u64::from(hash_low)
            }
        }
    }
}

/// Keeps the result of [`Pair::detach`] valid, with a copy of an inline pair or a pin for a block.
#[derive(Default)]
pub struct Keeper {
    copy: Option<Inline>,
    pin: Option<Pin>,
}
