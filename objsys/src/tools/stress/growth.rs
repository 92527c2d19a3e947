//! Tells a leak from noise. A leak adds memory in most cycles, and that memory is never freed.

use crate::host::sys::memory;

/// The first cycles are not measured, because caches, arenas and thread stacks are still filling
/// up.
const WARM_UP: usize = 3;
const FEWEST_SAMPLES: usize = 5;
/// Keeps the harness's own memory and time bounded.
const MOST_SAMPLES: usize = 256;

/// The two measures of memory. The C heap also counts allocations that were never touched, and
/// resident memory also counts other allocators.
const GAUGES: [fn() -> u64; 2] = [memory::heap, memory::resident];
/// How much each measure may grow over the whole test without that counting as a leak. Resident
/// memory grows slowly as the heap fragments.
const SLACK: [i64; 2] = [0, 2 << 20];

/// How many bytes one cycle added to a measure, and how many versions the cycle had.
#[derive(Clone, Copy)]
struct Sample {
    bytes: i64,
    versions: i64,
}

pub struct Growth {
    last: [u64; 2],
    cycles: usize,
    samples: [Vec<Sample>; 2],
}

impl Growth {
    pub fn new() -> Self {
        Self { last: [0; 2], cycles: 0, samples: GAUGES.map(|_| Vec::with_capacity(MOST_SAMPLES)) }
    }

    /// Called after each cycle, when all of its `versions` and threads are gone.
    pub fn record(&mut self, versions: u64) {
        memory::trim();
        let now = GAUGES.map(|gauge| gauge());
        if self.cycles >= WARM_UP {
            for ((samples, now), last) in self.samples.iter_mut().zip(now).zip(self.last) {
                if samples.len() == MOST_SAMPLES {
                    samples.remove(0);
                }
                let (bytes, versions) = (now as i64 - last as i64, versions as i64);
                samples.push(Sample { bytes, versions });
            }
        }
        (self.last, self.cycles) = (now, self.cycles + 1);
    }

    pub fn per_version(&self) -> Option<u64> {
        let gauges = self.samples.iter().zip(SLACK);
        gauges.filter_map(|(samples, slack)| steady_rate(samples, slack)).max()
    }
}

/// The bytes that each version leaks, as the smaller of the median and the mean. The median ignores
/// a single jump, and the mean ignores garbage that is freed in batches.
fn steady_rate(samples: &[Sample], slack: i64) -> Option<u64> {
    if samples.len() < FEWEST_SAMPLES {
        return None;
    }
    let mut rates: Vec<_> = samples.iter().map(|it| it.bytes / it.versions).collect();
    let median = *rates.select_nth_unstable((samples.len() - 1) / 2).1;
    let sum = |part: fn(&Sample) -> i64| samples.iter().map(part).sum::<i64>();
    let mean = (sum(|it| it.bytes) - slack) / sum(|it| it.versions);
    Some(median.min(mean).max(0) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_steady_growth_counts() {
        let rate = |all: &[i64]| {
            let samples = all.iter().map(|&bytes| Sample { bytes, versions: 2 });
            steady_rate(&samples.collect::<Vec<_>>(), 0)
        };
        assert_eq!(rate(&[80, 80, 80, 80]), None);
        assert_eq!(rate(&[80, 80, 9000, 80, 80]), Some(40));
        assert_eq!(rate(&[0, 0, 9000, 0, 0]), Some(0));
        assert_eq!(rate(&[80, 80, 80, 80, -320]), Some(0));
    }
}
