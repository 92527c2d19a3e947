//! Counting and timing calls.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Instant;

use serde::Serialize;

use super::histogram::Histogram;
use crate::host::object::{Call, CallOutcome, Interposer, Refusal};
use crate::host::wait::lock;
use crate::plugin::clustered::Clustered;

/// Counts and times the calls to each method, over all the objects that it is attached to.
///
/// A call is counted when it ends. Its time includes any wait for a swap.
#[derive(Debug, Default)]
pub struct Metrics(Clustered<Mutex<BTreeMap<String, MethodMetrics>>>);

/// What [`Metrics`] knows of one method.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct MethodMetrics {
    /// How many calls ended in each way. Ways in which none did are left out.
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
        let mut all = BTreeMap::<_, MethodMetrics>::new();
        for part in self.0.iter() {
            for (method, figures) in lock(part).iter() {
                all.entry(method.clone()).or_default().absorb(figures);
            }
        }
        all
    }
}

impl MethodMetrics {
    /// How many calls have ended.
    pub fn calls(&self) -> u64 {
        self.latency.count()
    }

    fn absorb(&mut self, other: &Self) {
        for (&outcome, count) in &other.outcomes {
            *self.outcomes.entry(outcome).or_default() += count;
        }
        self.latency.absorb(&other.latency);
    }
}

impl Interposer for Metrics {
    type Note = Instant;

    fn before(&self, _: &Call<'_>) -> Result<Instant, Refusal> {
        Ok(Instant::now())
    }

    fn after(&self, call: &Call<'_>, began: Instant, outcome: CallOutcome) {
        let took = began.elapsed();
        let mut methods = lock(self.0.local());
        let figures = match methods.get_mut(call.method()) {
            Some(figures) => figures,
            None => methods.entry(call.method().to_owned()).or_default(),
        };
        *figures.outcomes.entry(outcome).or_default() += 1;
        figures.latency.record(took);
    }
}
