//! Two classes with one interface and one state, so that either can replace the other.

#![forbid(unsafe_code)]

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use counter::Meter;
use objsys::{Clustered, Transfer, TransferError};

/// One atomic for all CPUs. It is quick to read, but slow when many CPUs add to it.
#[derive(Default)]
struct Shared(AtomicU64);

impl Meter for Shared {
    fn add(&self, n: u64) {
        self.0.fetch_add(n, Relaxed);
    }

    fn total(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Transfer for Shared {
    type State = u64;

    fn save(&self) -> u64 {
        self.total()
    }

    fn restore(&mut self, total: u64) -> Result<(), TransferError> {
        self.add(total);
        Ok(())
    }
}

/// One atomic for each CPU. It is quick when many CPUs add to it, but slower to read.
#[derive(Default)]
struct PerCpu(Clustered<AtomicU64>);

impl Meter for PerCpu {
    fn add(&self, n: u64) {
        self.0.local().fetch_add(n, Relaxed);
    }

    fn total(&self) -> u64 {
        let parts = self.0.iter().map(|part| part.load(Relaxed));
        parts.fold(0, u64::wrapping_add)
    }
}

impl Transfer for PerCpu {
    type State = u64;

    fn save(&self) -> u64 {
        self.total()
    }

    fn restore(&mut self, total: u64) -> Result<(), TransferError> {
        self.add(total);
        Ok(())
    }
}

objsys::export!(Shared: Meter + Transfer, PerCpu: Meter + Transfer);
