//! The same counter, implemented with a mutex. When a swap is waiting, calls that are asleep in
//! `wait_for` wake up and restart, and so continue in the next version.

#![forbid(unsafe_code)]

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use counter::Counter;
use objsys::Notice;

#[derive(Default)]
struct Tally {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    total: u64,
    sleepers: usize,
    leaving: bool,
}

impl Tally {
    /// Locks the state, and ignores poisoning. Otherwise one panic would make `save` fail, and no
    /// fixed build could be swapped in with the state.
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Counter for Tally {
    fn add(&self, n: u64) -> u64 {
        let mut state = self.state();
        state.total = state.total.wrapping_add(n);
        if state.sleepers > 0 {
            self.changed.notify_all();
        }
        state.total
    }

    fn describe(&self, prefix: &str) -> String {
        format!("{prefix}v2 at {}", self.state().total)
    }

    fn wait_for(&self, total: u64) -> u64 {
        let mut state = self.state();
        state.sleepers += 1;
        let waited = self.changed.wait_while(state, |it| it.total < total && !it.leaving);
        state = waited.unwrap_or_else(PoisonError::into_inner);
        state.sleepers -= 1;
        if state.total < total {
            drop(state);
            objsys::restart_call();
        }
        state.total
    }
}

impl objsys::Lifecycle for Tally {
    fn notify(&self, notice: Notice) {
        self.state().leaving = matches!(notice, Notice::SwapWaiting | Notice::Retiring);
        self.changed.notify_all();
    }
}

impl objsys::Transfer for Tally {
    type State = u64;

    fn save(&self) -> u64 {
        self.state().total
    }

    fn restore(&mut self, total: u64) -> Result<(), objsys::TransferError> {
        self.state().total = total;
        Ok(())
    }
}

objsys::export!(Tally: Counter + Transfer + Lifecycle);
