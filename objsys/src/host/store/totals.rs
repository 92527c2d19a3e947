//! Running totals of a store's entries and bytes, so that reading them needs no scan.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crossbeam_utils::CachePadded;

use super::pair::Pair;
use super::shards::{FEW, MANY};
use crate::host::wait::lock;

/// The totals are split into stripes, so that writers seldom contend. A key is always counted in
/// the same stripe.
pub struct Totals(Box<[Stripe]>);

type Stripe = CachePadded<Mutex<Vec<Total>>>;

/// The totals for the entries in one version of the format. A stripe keeps one only while it has
/// such entries.
#[derive(Clone, Copy, Default)]
pub struct Total {
    version: u32,
    pub entries: usize,
    pub bytes: usize,
}

/// A pair's format version and its size in bytes, or `None` if the pair has no entry.
fn measure(pair: Option<&Pair>) -> Option<(u32, usize)> {
    let (pair, entry) = pair.zip(pair?.entry())?;
    Some((entry.version, pair.key().len() + entry.value.len()))
}

impl Totals {
    pub fn new() -> Self {
        Self((0..*FEW).map(|_| Stripe::default()).collect())
    }

    /// Records a write. The caller has the write lock of the shard that covers `position`.
    pub fn replace(&self, position: usize, old: Option<&Pair>, new: Option<&Pair>) {
        let (old, new) = (measure(old), measure(new));
        if old == new {
            return;
        }
        let mut totals = lock(&self.0[position * self.0.len() / MANY]);
        if let Some((version, bytes)) = new {
            match totals.iter_mut().find(|total| total.version == version) {
                Some(total) => {
                    (total.entries, total.bytes) = (total.entries + 1, total.bytes + bytes)
                }
                None => totals.push(Total { version, entries: 1, bytes }),
            }
        }
        if let Some((version, bytes)) = old {
            totals.retain_mut(|total| {
                if total.version == version {
                    (total.entries, total.bytes) = (total.entries - 1, total.bytes - bytes);
                }
                total.entries > 0
            });
        }
    }

    pub fn entries(&self) -> usize {
        self.0.iter().map(|it| lock(it).iter().map(|it| it.entries).sum::<usize>()).sum()
    }

    pub fn by_version(&self) -> BTreeMap<u32, Total> {
        let mut sums = BTreeMap::<u32, Total>::new();
        for stripe in &self.0 {
            for total in lock(stripe).iter() {
                let sum = sums.entry(total.version).or_default();
                (sum.entries, sum.bytes) = (sum.entries + total.entries, sum.bytes + total.bytes);
            }
        }
        sums
    }
}
