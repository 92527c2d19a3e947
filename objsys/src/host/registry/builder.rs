//! A registry's settings.

use std::io;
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

    /// Whether a host that is itself a shared library may be kept loaded until the process ends,
    /// which the tuned path needs. Off by default.
    ///
    /// Turn it on in a library that is never unloaded anyway, such as a Python module. The library
    /// is pinned only if the registry then gets the tuned path. In a program this changes nothing.
    ///
    /// ```
    /// let registry = objsys::Registry::builder().pin_library(true).build();
    /// println!("on the {} path", registry.path());
    /// ```
    pub fn pin_library(self, pin: bool) -> Self {
        Self(self.0.pin_library(pin))
    }

    /// Lets a grace period that has lasted for `after` raise threads to the real-time `priority`.
    /// Then real-time threads of a lower priority cannot delay a swap or an unload for long by
    /// keeping a caller from finishing its call.
    ///
    /// Each thread of the process that is ready to run, and yet does not run, is raised in turn
    /// for a millisecond and then restored. That is repeated, with pauses of `after`, until the
    /// grace period ends. Calls pay nothing for it.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let boosting = objsys::Registry::builder().boosting(50, Duration::from_millis(10));
    /// let registry = boosting.inspect_err(|error| eprintln!("{error}")).unwrap_or_default().build();
    /// ```
    ///
    /// # Errors
    ///
    /// If `priority` is not from 1 to 98, if the system is not Linux with `/proc`, or if the
    /// process has neither `CAP_SYS_NICE` nor an `RLIMIT_RTPRIO` above `priority`.
    pub fn boosting(self, priority: u8, after: Duration) -> io::Result<Self> {
        self.0.boosting(priority, after).map(Self)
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
