//! Counting and timing calls.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::successors;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

use serde::Serialize;

use super::histogram::{Histogram, Recorder};
use crate::host::object::{Call, CallOutcome, Interposer, Refusal};
use crate::plugin::clustered::Clustered;

/// Counts and times the calls to each method, over all the objects that it is attached to.
///
/// A call is counted when it ends, and its time includes any wait for a swap. Each call costs two
/// reads of the clock, and one atomic addition in memory of the caller's own CPU. That is cheap
/// enough to leave on in production.
///
/// ```
#[doc = include_str!("../../host/registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// let metrics = std::sync::Arc::new(objsys::interpose::Metrics::new());
/// registry.attach("clock", &metrics)?;
/// clock.now()?;
/// for (method, figures) in metrics.snapshot() {
///     println!("{method}: {} calls, 99% within {:?}", figures.calls(), figures.latency.quantile(0.99));
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Default)]
pub struct Metrics {
    /// A hash table by the method's name. It only grows, so reading it takes no lock.
    chains: [Link; 32],
}

type Link = OnceLock<Box<Method>>;

struct Method {
    name: Box<str>,
    figures: Clustered<Figures>,
    next: Link,
}

#[derive(Default)]
struct Figures {
    latency: Recorder,
    /// The calls that ended in each of the [`FAILURES`]. All others returned.
    failures: [AtomicU64; FAILURES.len()],
}

const FAILURES: [CallOutcome; 5] = {
    use CallOutcome::{Cancelled, Failed, Panicked, Refused, Unloaded};
    [Panicked, Failed, Refused, Unloaded, Cancelled]
};

/// The figures that [`Metrics`] has for one method. That type has an example.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct MethodMetrics {
    /// How many calls had each outcome. An outcome that no call had is left out.
    pub outcomes: BTreeMap<CallOutcome, u64>,
    /// How long the calls took, whatever their outcome.
    pub latency: Histogram,
}

impl Metrics {
    /// Starts from zero.
    pub fn new() -> Self {
        Self::default()
    }

    /// The figures so far, by the method's name.
    pub fn snapshot(&self) -> BTreeMap<String, MethodMetrics> {
        let methods = self.chains.iter().flat_map(|it| successors(it.get(), |it| it.next.get()));
        let all = methods.map(|method| (method.name.to_string(), method.snapshot()));
        all.filter(|(_, figures)| figures.calls() > 0).collect()
    }

    #[inline]
    fn method(&self, name: &str) -> &Method {
        let ends = [name.bytes().next(), name.bytes().next_back()].map(|it| it.unwrap_or(0));
        let hash = name.len() + 3 * usize::from(ends[0]) + 7 * usize::from(ends[1]);
        let new = || Method { name: name.into(), figures: Clustered::new(), next: Link::new() };
        let mut link = &self.chains[hash % self.chains.len()];
        loop {
            match link.get_or_init(|| Box::new(new())) {
                method if *method.name == *name => return method,
                other => link = &other.next,
            }
        }
    }
}

impl Method {
    fn snapshot(&self) -> MethodMetrics {
        let mut all = MethodMetrics::default();
        for figures in self.figures.iter() {
            for (outcome, count) in FAILURES.into_iter().zip(&figures.failures) {
                // Acquire pairs with the Release in `after`, so each failure's time is counted too.
                *all.outcomes.entry(outcome).or_default() += count.load(Acquire);
            }
            all.latency.absorb(&figures.latency);
        }
        let returned = all.calls() - all.outcomes.values().sum::<u64>();
        all.outcomes.insert(CallOutcome::Returned, returned);
        all.outcomes.retain(|_, count| *count > 0);
        all
    }
}

impl fmt::Debug for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Metrics").field(&self.snapshot()).finish()
    }
}

impl MethodMetrics {
    /// How many calls have ended.
    pub fn calls(&self) -> u64 {
        self.latency.count()
    }
}

impl Interposer for Metrics {
    type Note = Instant;

    #[inline]
    fn before(&self, _: &Call<'_>) -> Result<Instant, Refusal> {
        Ok(Instant::now())
    }

    #[inline]
    fn after(&self, call: &Call<'_>, began: Instant, outcome: CallOutcome) {
        let took = began.elapsed();
        let figures = self.method(call.method()).figures.local();
        figures.latency.record(took);
        if outcome != CallOutcome::Returned
            && let Some(failure) = FAILURES.iter().position(|it| *it == outcome)
        {
            // Release pairs with the Acquire in `Method::snapshot`.
            figures.failures[failure].fetch_add(1, Release);
        }
    }
}
