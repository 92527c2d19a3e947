//! A domain's settings.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use crate::domain::Domain;
use crate::read::Counters;
use crate::stats::Stall;
use crate::sys;
use crate::wait::{Boost, Settings};

/// Settings for a new [`Domain`].
///
/// ```
/// use std::time::Duration;
///
/// let domain = generations::Domain::builder()
///     .stall_after(Duration::from_millis(100))
///     .on_stall(|stall| eprintln!("{stall}"))
///     .build();
/// # domain.synchronize();
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    portable: bool,
    /// This is a function pointer rather than a flag, so that a library which never pins itself
    /// does not import `dlopen`.
    pin: Option<fn() -> bool>,
    backlog: usize,
    cpu_slots: Option<usize>,
    pub(crate) rounds: Settings,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            portable: false,
            pin: None,
            backlog: 16_384,
            cpu_slots: None,
            rounds: Settings {
                yielding: true,
                boost: None,
                stall_after: Duration::from_secs(1),
                on_stall: None,
                flaws: Default::default(),
            },
        }
    }
}

impl Builder {
    /// Forces the [portable path](crate::Path::Portable), which never calls `membarrier`, not even
    /// to test whether it works. Setting `GENERATIONS_PATH=portable` in the environment forces that
    /// path for every domain.
    pub fn portable(mut self, portable: bool) -> Self {
        self.portable = portable;
        self
    }

    /// Allows the shared library that contains this crate to be kept loaded until the process ends.
    /// A shared library gets the [tuned path](crate::Path::Tuned) only if this is on. It is off by
    /// default.
    ///
    /// Turn it on in a library that is never unloaded anyway, such as a Python module. The library
    /// is pinned only if the domain then gets the tuned path, and after that `dlclose` leaves it
    /// mapped. In a main program this changes nothing.
    ///
    /// ```
    /// let domain = generations::Domain::builder().pin_library(true).build();
    /// println!("on the {} path", domain.path());
    /// ```
    pub fn pin_library(mut self, pin: bool) -> Self {
        self.pin = pin.then_some(sys::pin_library);
        self
    }

    /// Turns on priority boosting: once a round has lasted for `after`, the domain raises starved
    /// threads to the real-time `priority`. This ends a stall in which real-time threads of a lower
    /// priority keep a reader from running.
    ///
    /// A thread is starved if it is ready to run but gets no CPU time. Each starved thread of the
    /// process is raised in turn for a millisecond, and then gets its old priority back. This is
    /// repeated, with pauses of `after`, until the round ends. The domain keeps a thread of its own
    /// for this work, at `priority + 1`. Boosting adds no cost to entering or leaving a guard.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// match generations::Domain::builder().boosting(50, Duration::from_millis(10)) {
    ///     Ok(builder) => builder.build().synchronize(),
    ///     Err(error) => eprintln!("{error}"),
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if `priority` is not from 1 to 98, if the system is not Linux with `/proc`, or if the
    /// process has neither `CAP_SYS_NICE` nor an `RLIMIT_RTPRIO` above `priority`.
    pub fn boosting(mut self, priority: u8, after: Duration) -> io::Result<Self> {
        self.rounds.boost = Some(Boost::new(priority, after)?);
        Ok(self)
    }

    /// Sets whether a round that is waiting for a preempted reader may ask the other readers to
    /// yield their CPU when they drop their guards. The request lasts for 2 ms at most. This is on
    /// by default. Turn it off if the readers are real-time threads.
    pub fn yielding(mut self, yielding: bool) -> Self {
        self.rounds.yielding = yielding;
        self
    }

    /// Sets how long a round may last before it is reported as stalled. The round is reported again
    /// each time its age doubles. The default is one second.
    pub fn stall_after(mut self, age: Duration) -> Self {
        self.rounds.stall_after = age;
        self
    }

    /// Calls `handler` for each stall report, after the `tracing` warning.
    ///
    /// The handler runs on a thread that is waiting for the round. None of the domain's locks is
    /// taken at that time, so the handler may enter the domain and read its statistics. A panic in
    /// the handler is caught.
    pub fn on_stall(mut self, handler: impl Fn(&Stall) + Send + Sync + 'static) -> Self {
        self.rounds.on_stall = Some(Arc::new(handler));
        self
    }

    /// Sets how many callbacks may be queued before [`Domain::defer`] makes its caller wait. The
    /// default is 16,384. With `usize::MAX`, `defer` never waits.
    pub fn backlog(mut self, callbacks: usize) -> Self {
        self.backlog = callbacks;
        self
    }

    /// Sets the number of CPUs that have counters of their own, from 1 to 8,192. By default, every
    /// CPU that the machine can have gets counters.
    ///
    /// A larger number simulates the rounds of a larger machine. With a smaller number, the
    /// remaining CPUs share counters, and update them with atomic instructions.
    pub fn cpu_slots(mut self, slots: usize) -> Self {
        self.cpu_slots = Some(slots);
        self
    }

    /// Makes the domain. Its background threads start only when they are needed, except the thread
    /// for [boosting](Self::boosting), which starts now.
    pub fn build(self) -> Domain {
        let forced = std::env::var_os("GENERATIONS_PATH").is_some_and(|path| path == "portable");
        let cpus = self.cpu_slots.unwrap_or_else(sys::possible_cpus);
        let counters = Counters::new(cpus, self.portable || forced, self.pin);
        Domain::assemble(counters, self.rounds, self.backlog)
    }
}

impl Domain {
    /// Makes a domain with the default settings.
    pub fn new() -> Self {
        Self::builder().build()
    }

    /// Starts from the default settings.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Default for Domain {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("portable", &self.portable)
            .field("pin_library", &self.pin.is_some())
            .field("boosting", &self.rounds.boost)
            .field("backlog", &self.backlog)
            .field("cpu_slots", &self.cpu_slots)
            .field("yielding", &self.rounds.yielding)
            .field("stall_after", &self.rounds.stall_after)
            .finish_non_exhaustive()
    }
}
