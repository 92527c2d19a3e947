//! What a caller can ask of a swap.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::host::object::Candidate;
use crate::plugin::boundary::failure::{Failure, catch, describe};
use crate::plugin::boundary::interface::Interface;

/// Limits and checks for a swap.
#[derive(Clone)]
#[must_use]
pub struct SwapOptions {
    pub(crate) deadline: Duration,
    pub(super) max_pause: Duration,
    pub(super) discard_state: bool,
    pub(super) checks: Vec<Check>,
}

#[derive(Clone)]
pub(super) struct Check {
    pub interface: &'static str,
    run: Arc<RunCheck>,
}

type RunCheck = dyn Fn(&Candidate) -> Result<(), Failure> + Send + Sync;

impl Default for SwapOptions {
    fn default() -> Self {
        let (deadline, max_pause) = (Duration::from_secs(10), Duration::from_secs(1));
        Self { deadline, max_pause, discard_state: false, checks: Vec::new() }
    }
}

impl SwapOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How long the swap may wait for other swaps and for calls. The default is 10 seconds.
    ///
    /// No thread is held back past it. It does not interrupt a constructor, a notice, `save`,
    /// `restore` or a check, and a held future may have to wait for one of those to return.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.deadline = deadline;
        self
    }

    /// The longest that one attempt may hold a short call back. The default is 1 second.
    ///
    /// Past it, the call goes into the old version, even if the state is still being carried, and
    /// the swap tries again later. Usual pauses are microseconds.
    pub fn max_pause(mut self, max_pause: Duration) -> Self {
        self.max_pause = max_pause;
        self
    }

    /// Starts the new version afresh. Such a swap waits for no call and pauses no caller.
    pub fn discard_state(mut self, discard: bool) -> Self {
        self.discard_state = discard;
        self
    }

    /// Tries each new version that has the interface `I` before it is published. An error or a
    /// panic ends the swap.
    ///
    /// The check sees the restored state, so it runs while callers are paused, and what its calls
    /// change stays changed.
    pub fn check<I: Interface + ?Sized>(
        mut self,
        check: impl Fn(&I::Methods) -> Result<(), Box<dyn Error>> + Send + Sync + 'static,
    ) -> Self {
        let run = move |candidate: &Candidate| {
            let result = candidate.with_methods::<I, _>(&check);
            result.map_err(|error| Failure::failed(describe(&*error)))
        };
        self.checks.push(Check { interface: I::INFO.name, run: Arc::new(run) });
        self
    }
}

impl Check {
    pub fn run(&self, candidate: &Candidate) -> Result<(), Failure> {
        catch(|| (self.run)(candidate))
    }
}

impl fmt::Debug for SwapOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SwapOptions")
            .field("deadline", &self.deadline)
            .field("max_pause", &self.max_pause)
            .field("discard_state", &self.discard_state)
            .field("checks", &self.checks.len())
            .finish()
    }
}
