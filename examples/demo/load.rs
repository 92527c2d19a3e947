//! Threads that call a counter until it is unloaded, and count their own calls.

use std::error::Error;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use counter::Counter;
use objsys::{CallError, Handle};

/// Reading the clock costs more than a call, so it is read only once for this many calls.
const BATCH: usize = 64;

pub struct Load(Vec<JoinHandle<Result<Calls, CallError>>>);

/// What the callers saw. Each call added 1, and got the plugin's new total back.
#[derive(Default)]
pub struct Calls {
    pub made: u64,
    /// The plugin's last total.
    pub highest: u64,
    sum_of_totals: u128,
    pub longest_wait: Duration,
}

impl Load {
    pub fn start(counter: &Handle<dyn Counter>, threads: usize) -> Self {
        let spawn = |counter| thread::spawn(move || call_until_unloaded(&counter));
        Self(vec![counter.clone(); threads].into_iter().map(spawn).collect())
    }

    pub fn join(self) -> Result<Calls, Box<dyn Error>> {
        let mut all = Calls::default();
        for thread in self.0 {
            let calls = thread.join().map_err(|_| "a caller panicked")??;
            all.made += calls.made;
            all.highest = all.highest.max(calls.highest);
            all.sum_of_totals += calls.sum_of_totals;
            all.longest_wait = all.longest_wait.max(calls.longest_wait);
        }
        Ok(all)
    }
}

impl Calls {
    pub fn lost(&self) -> i128 {
        i128::from(self.made) - i128::from(self.highest)
    }

    /// Whether the totals that the callers got add up to the sum of 1, 2, 3 and so on. A lost call
    /// and a repeated call could cancel out in the last total, so the sum is checked too.
    pub fn each_counted_once(&self) -> bool {
        let made = u128::from(self.made);
        self.lost() == 0 && self.sum_of_totals == made * (made + 1) / 2
    }
}

fn call_until_unloaded(counter: &Handle<dyn Counter>) -> Result<Calls, CallError> {
    let mut calls = Calls::default();
    loop {
        let began = Instant::now();
        for _ in 0..BATCH {
            let total = match counter.add(1) {
                Err(CallError::Unloaded { .. }) => return Ok(calls),
                result => result?,
            };
            calls.made += 1;
            calls.highest = calls.highest.max(total);
            calls.sum_of_totals += u128::from(total);
        }
        calls.longest_wait = calls.longest_wait.max(began.elapsed());
    }
}
