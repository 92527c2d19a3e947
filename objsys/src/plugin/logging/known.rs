//! A cache of the host's site for each place that logs, because the host's own look-up is slow.

use std::sync::OnceLock;

use crate::plugin::abi::logging::Site;

const BITS: u32 = 11;
const PROBES: usize = 16;
/// An odd number whose bits have no pattern: 2^64 divided by the golden ratio.
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

/// A fixed-size hash table, which is meant to be a static so that it needs no freeing. A place
/// whose entries are all taken is not cached, and asks the host each time.
pub struct KnownSites([OnceLock<(u64, Site)>; 1 << BITS]);

impl KnownSites {
    pub const fn new() -> Self {
        Self([const { OnceLock::new() }; 1 << BITS])
    }

    #[inline]
    pub fn find(&self, key: u64) -> Option<Site> {
        self.entries(key).map_while(OnceLock::get).find(|it| it.0 == key).map(|it| it.1)
    }

    pub fn remember(&self, key: u64, site: Site) {
        self.entries(key).find(|entry| entry.get_or_init(|| (key, site)).0 == key);
    }

    #[inline]
    fn entries(&self, key: u64) -> impl Iterator<Item = &OnceLock<(u64, Site)>> {
        let first = (key.wrapping_mul(MIXER) >> (u64::BITS - BITS)) as usize;
        (first..first + PROBES).map(|index| &self.0[index % self.0.len()])
    }
}

/// A key for a place that has no address of its own.
pub struct Fingerprint(pub u64);

impl Fingerprint {
    #[inline]
    pub fn add(&mut self, word: u64) {
        let product = u128::from(self.0 ^ word) * u128::from(MIXER);
        self.0 = product as u64 ^ (product >> u64::BITS) as u64;
    }

    /// Adds text. If it is `constant`, its address identifies it. Otherwise its contents are
    /// hashed.
    #[inline]
    pub fn add_text(&mut self, text: &str, constant: bool) {
        if constant {
            return self.add(text.as_ptr().addr() as u64 ^ (text.len() as u64).rotate_right(16));
        }
        let (words, rest) = text.as_bytes().as_chunks();
        words.iter().for_each(|word| self.add(u64::from_ne_bytes(*word)));
        self.add(rest.iter().fold(text.len() as u64, |word, &byte| word << 8 | u64::from(byte)));
    }
}
