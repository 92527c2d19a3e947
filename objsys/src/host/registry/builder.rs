//! A registry's settings.

use std::sync::Arc;
use std::time::Duration;

use super::Registry;
use super::core::Core;

/// Settings for a new [`Registry`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RegistryBuilder(generations::Builder);

impl RegistryBuilder {
    /// Forces the portable path, which needs neither rseq nor `membarrier`, and probes for neither.
    /// `GENERATIONS_PATH=portable` in the environment does so for the whole process.
    pub fn portable(self, portable: bool) -> Self {
        Self(self.0.portable(portable))
    }

    /// Whether a grace period may ask callers to yield their CPU to one that was preempted inside
    /// a call. On by default; turn it off for real-time callers.
    pub fn yielding(self, yielding: bool) -> Self {
        Self(self.0.yielding(yielding))
    }

    /// The age at which a grace period is reported as stalled. The default is one second.
    pub fn stall_after(self, age: Duration) -> Self {
        Self(self.0.stall_after(age))
    }

    /// Makes the registry.
    pub fn build(self) -> Registry {
        Registry(Arc::new(Core::new(self.0)))
    }
}
