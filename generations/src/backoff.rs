//! How to pause between looks at a condition that nobody signals.

use std::time::Duration;

/// Pauses that lengthen with the wait, so that they add about an eighth to it at most.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    /// How long a wait spins, since code that is running ends sooner than a yield could.
    pub spinning: Duration,
    /// How long a wait yields before it starts to sleep.
    pub yielding: Duration,
    /// The longest single sleep.
    pub longest_sleep: Duration,
}

impl Backoff {
    /// The timer's own slack makes a shorter sleep pointless.
    const SHORTEST_SLEEP: Duration = Duration::from_micros(20);

    /// Makes one pause of a wait that has lasted for `waited`.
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
