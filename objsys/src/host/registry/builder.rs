//! A registry's settings.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::Registry;
use super::core::Core;

/// Settings for a new [`Registry`].
///
/// ```
/// use std::time::Duration;
///
/// let registry = objsys::Registry::builder().stall_after(Duration::from_millis(200)).build();
/// assert!(registry.status().objects.is_empty());
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RegistryBuilder(generations::Builder);

impl RegistryBuilder {
    /// Whether to force the portable path, which uses neither rseq nor `membarrier`, and does not
    /// even test whether they are available. Off by default.
    ///
    /// Setting `GENERATIONS_PATH=portable` in the environment has this effect for the whole
    /// process.
    ///
    /// ```
    /// let registry = objsys::Registry::builder().portable(true).build();
    /// assert_eq!(registry.path(), objsys::generations::Path::Portable);
    /// ```
    pub fn portable(self, portable: bool) -> Self {
        Self(self.0.portable(portable))
    }

    /// If the host is itself a shared library, whether objsys may keep that library loaded until
    /// the process ends. Such a host gets the tuned path only if it allows this. Off by default.
    ///
    /// Turn it on in a library that is never unloaded anyway, such as a Python module. The library
    /// is kept loaded only if the registry does get the tuned path. If the host is an executable,
    /// this setting has no effect.
    ///
    /// ```
    /// let registry = objsys::Registry::builder().pin_library(true).build();
    /// println!("on the {} path", registry.path());
    /// ```
    pub fn pin_library(self, pin: bool) -> Self {
        Self(self.0.pin_library(pin))
    }

    /// Turns on priority boosting: once a grace period has lasted for `after`, it may raise threads
    /// to the real-time `priority`.
    ///
    /// Without boosting, a busy real-time thread can preempt a caller in the middle of a call, and
    /// so delay every swap and unload. With it, real-time threads below `priority` cannot do that
    /// for long.
    ///
    /// Each thread of the process that is runnable but is not getting a CPU is raised in turn for a
    /// millisecond, and then gets its own priority back. That is repeated, with pauses of `after`,
    /// until the grace period ends. Boosting adds no cost to calls.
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
    /// It fails if `priority` is not from 1 to 98, if the system is not Linux with `/proc`, or if
    /// the process has neither `CAP_SYS_NICE` nor an `RLIMIT_RTPRIO` above `priority`.
    pub fn boosting(self, priority: u8, after: Duration) -> io::Result<Self> {
        self.0.boosting(priority, after).map(Self)
    }

    /// Whether a grace period may ask calling threads to yield their CPU, so that a thread which
    /// was preempted inside a call can finish it. On by default. Turn it off if your callers are
    /// real-time threads.
    pub fn yielding(self, yielding: bool) -> Self {
        Self(self.0.yielding(yielding))
    }

    /// How long a grace period may last before it is reported as stalled. The default is one
    /// second.
    pub fn stall_after(self, age: Duration) -> Self {
        Self(self.0.stall_after(age))
    }

    /// Makes the registry.
    pub fn build(self) -> Registry {
        Registry(Arc::new(Core::new(self.0)))
    }
}
