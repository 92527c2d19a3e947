//! Durations, counted in buckets.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use serde::Serialize;

/// Each range from one power of two to the next is split into `1 << PRECISION` buckets.
const PRECISION: u32 = 3;

/// A histogram of durations. Each duration is rounded up to its bucket's upper bound, which adds
/// less than an eighth.
///
/// It serializes as a map from each bucket's upper bound, in nanoseconds, to its count.
///
/// ```
#[doc = include_str!("../../host/registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let metrics = std::sync::Arc::new(objsys::interpose::Metrics::new());
/// registry.attach("clock", &metrics)?;
/// clock.now()?;
///
/// let latency = &metrics.snapshot()["now"].latency;
/// assert_eq!(latency.count(), 1);
/// println!("median: {:?}", latency.quantile(0.5));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Histogram(BTreeMap<u64, u64>);

impl Histogram {
    /// How many durations it has.
    pub fn count(&self) -> u64 {
        self.0.values().sum()
    }

    /// The duration that this share of the durations do not exceed. For example, 0.99 gives the
    /// 99th percentile. It is `None` if the histogram is empty.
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

    pub(super) fn absorb(&mut self, recorder: &Recorder) {
        for (group, counts) in recorder.0.iter().enumerate() {
            for (place, count) in counts.get().into_iter().flat_map(|it| it.iter()).enumerate() {
                if let count @ 1.. = count.load(Relaxed) {
                    *self.0.entry(upper_bound(group * GROUP + place)).or_default() += count;
                }
            }
        }
    }
}

/// Counts durations, with one atomic addition for each. Buckets are allocated in groups, when a
/// group is first used.
#[derive(Default)]
pub(super) struct Recorder([OnceLock<Box<CachePadded<[AtomicU64; GROUP]>>>; GROUPS]);

const GROUP: usize = 64;
const GROUPS: usize = (bucket_of(u64::MAX) + 1).div_ceil(GROUP);

impl Recorder {
    #[inline]
    pub(super) fn record(&self, duration: Duration) {
        let bucket = bucket_of(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX));
        let new = || Box::new(CachePadded::new([const { AtomicU64::new(0) }; GROUP]));
        self.0[bucket / GROUP].get_or_init(new)[bucket % GROUP].fetch_add(1, Relaxed);
    }
}

/// The bucket for a duration. Like a floating-point number, a bucket's number has an exponent,
/// which is how many low bits are ignored, and then the leading bits of the duration.
const fn bucket_of(nanos: u64) -> usize {
    let ignored = (nanos | 1).ilog2().saturating_sub(PRECISION);
    ((ignored as usize) << PRECISION) + (nanos >> ignored) as usize
}

fn upper_bound(bucket: usize) -> u64 {
    let ignored = (bucket >> PRECISION).saturating_sub(1);
    let kept = (bucket - (ignored << PRECISION)) as u64;
    (kept << ignored) | ((1 << ignored) - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn histogram(durations: impl IntoIterator<Item = Duration>) -> Histogram {
        let (recorder, mut histogram) = (Recorder::default(), Histogram::default());
        durations.into_iter().for_each(|duration| recorder.record(duration));
        histogram.absorb(&recorder);
        histogram
    }

    #[test]
    fn a_duration_is_rounded_up_by_less_than_an_eighth() {
        let edges = (0..64).flat_map(|bit| [(1 << bit) - 1, 1 << bit, (1 << bit) + 1]);
        for duration in edges.chain([u64::MAX]).map(Duration::from_nanos) {
            let bound = histogram([duration]).quantile(1.0).unwrap();
            assert!(duration <= bound && bound <= duration + duration / 8);
        }
    }

    #[test]
    fn quantiles_go_by_rank() {
        assert_eq!(histogram([]).quantile(0.5), None);
        let histogram = histogram((1..=10).map(Duration::from_nanos));
        let nanos = |share| histogram.quantile(share).unwrap().as_nanos();
        let shares = [-1.0, 0.0, 0.5, 0.51, 1.0, 2.0];
        assert_eq!(shares.map(nanos), [1, 1, 5, 6, 10, 10]);
    }
}
