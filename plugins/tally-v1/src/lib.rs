//! The simplest plugin that has state.

#![forbid(unsafe_code)]

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use counter::Counter;

#[derive(Default)]
struct Tally(AtomicU64);

impl Counter for Tally {
    fn add(&self, n: u64) -> u64 {
        self.0.fetch_add(n, Relaxed).wrapping_add(n)
    }

    fn describe(&self, prefix: &str) -> String {
        format!("{prefix}v1 at {}", self.0.load(Relaxed))
    }

    fn wait_for(&self, total: u64) -> u64 {
        while self.0.load(Relaxed) < total {
            thread::sleep(Duration::from_millis(1));
        }
        self.0.load(Relaxed)
    }
}

impl objsys::Transfer for Tally {
    type State = u64;

    fn save(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn restore(&mut self, state: u64) -> Result<(), objsys::TransferError> {
        *self.0.get_mut() = state;
        Ok(())
    }
}

objsys::export!(Tally: Counter + Transfer);
