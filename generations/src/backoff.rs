//! How to pause while polling a condition that nobody signals.

use std::time::Duration;

/// A schedule of pauses that grow with the wait. A sleep is an eighth of the time waited so far, so
/// polling adds about an eighth to a long wait at most.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    /// How long a wait spins first. Code that is running on another CPU often ends in less time
    /// than a yield takes.
    pub spinning: Duration,
    /// How long a wait yields before it starts to sleep.
    pub yielding: Duration,
    /// The longest single sleep.
    pub longest_sleep: Duration,
}

impl Backoff {
    /// A shorter sleep would be pointless, because the system's timers are not that precise.
    const SHORTEST_SLEEP: Duration = Duration::from_micros(20);

    /// Pauses once, in a wait that has lasted for `waited` so far.
    pub fn pause(&self, waited: Duration) {
        if waited < self.spinning {
            std::hint::spin_loop();
        } else if waited < self.yielding {
            std::thread::yield_now();
        } else {
            std::thread::sleep(self.sleep_after(waited));
        }
    }

    /// How long to sleep in a wait that has lasted for `waited`.
    pub fn sleep_after(&self, waited: Duration) -> Duration {
        (waited / 8).max(Self::SHORTEST_SLEEP).min(self.longest_sleep)
    }
}
