//! Durations, counted in buckets.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

/// Each power of two is split into this many bits' worth of buckets.
const PRECISION: u32 = 3;

/// Durations, each rounded up by less than an eighth.
///
/// It serializes as a map from each bucket's upper bound, in nanoseconds, to its count.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Histogram(BTreeMap<u64, u64>);

impl Histogram {
    /// How many durations it has.
    pub fn count(&self) -> u64 {
        self.0.values().sum()
    }

    /// A bound on this share of the durations, such as 0.99. `None` if there are none.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        let rank = (share.clamp(0.0, 1.0) * self.count() as f64).ceil() as u64;
        let mut seen = 0;
        self.buckets().find_map(|(bound, count)| {
            seen += count;
            (seen >= rank).then_some(bound)
        })
    }

    /// The upper bound and the count of each bucket that is not empty, shortest first.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        let bucket = |(&bound, &count)| (Duration::from_nanos(bound), count);
        self.0.iter().map(bucket)
    }

    pub(super) fn record(&mut self, duration: Duration) {
        let nanos = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
        let width = 1 << nanos.max(1).ilog2().saturating_sub(PRECISION);
        *self.0.entry(nanos | (width - 1)).or_default() += 1;
    }

    pub(super) fn absorb(&mut self, other: &Self) {
        for (&bound, count) in &other.0 {
            *self.0.entry(bound).or_default() += count;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_is_rounded_up_by_less_than_an_eighth() {
        let edges = (0..64).flat_map(|bit| [(1 << bit) - 1, 1 << bit, (1 << bit) + 1]);
        for duration in edges.chain([u64::MAX]).map(Duration::from_nanos) {
            let mut histogram = Histogram::default();
            histogram.record(duration);
            let bound = histogram.quantile(1.0).unwrap();
            assert!(duration <= bound && bound <= duration + duration / 8);
        }
    }

    #[test]
    fn quantiles_go_by_rank() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.quantile(0.5), None);
        (1..=10).for_each(|nanos| histogram.record(Duration::from_nanos(nanos)));
        let nanos = |share| histogram.quantile(share).unwrap().as_nanos();
        let shares = [-1.0, 0.0, 0.5, 0.51, 1.0, 2.0];
        assert_eq!(shares.map(nanos), [1, 1, 5, 6, 10, 10]);
    }
}
