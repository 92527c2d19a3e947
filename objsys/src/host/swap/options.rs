//! What a caller can ask of a swap.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::host::object::Candidate;
use crate::plugin::boundary::codec;
use crate::plugin::boundary::failure::{Failure, catch, describe};
use crate::plugin::boundary::interface::Interface;

/// Limits and checks for a swap.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// use std::time::Duration;
///
/// let options = SwapOptions::new().deadline(Duration::from_secs(2)).max_delay(Duration::from_millis(50));
/// registry.swap_with("clock", fixed(2), &options)?;
/// # Ok::<(), objsys::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct SwapOptions {
    pub(crate) deadline: Duration,
    pub(super) max_pause: Duration,
    pub(super) max_delay: Duration,
    pub(super) discard_state: bool,
    pub(super) refuse_unread_fields: bool,
    pub(super) wait_for_objects: bool,
    pub(super) lazy: bool,
    /// The encoded configuration, or why it could not be encoded.
    pub(super) config: Option<Result<Arc<[u8]>, String>>,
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
        Self {
            deadline: Duration::from_secs(10),
            max_pause: Duration::from_secs(1),
            max_delay: Duration::MAX,
            discard_state: false,
            refuse_unread_fields: false,
            wait_for_objects: false,
            lazy: false,
            config: None,
            checks: Vec::new(),
        }
    }
}

impl SwapOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How long the swap may wait for other swaps and for calls. The default is 10 seconds.
    ///
    /// No call is delayed past it. It does not interrupt a constructor, a notice, `save`, `restore`
    /// or a check, so the swap itself returns only when those have.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.deadline = deadline;
        self
    }

    /// The longest that the swap may make all calls wait, short ones included. The state must be
    /// carried within it. The default is 1 second, and usual pauses are microseconds.
    ///
    /// Past it, calls go into the old version, even if the state is still being carried. The swap
    /// tries at most once more, and then fails with the pause that it would need.
    pub fn max_pause(mut self, max_pause: Duration) -> Self {
        self.max_pause = max_pause;
        self
    }

    /// The longest that the swap may delay a call of any kind. By default only the deadline does.
    ///
    /// A new blocking or async call may have to wait until those inside have ended. If they take
    /// longer than this, the swap delays nobody, and waits for a gap between calls instead.
    pub fn max_delay(mut self, max_delay: Duration) -> Self {
        self.max_delay = max_delay;
        self
    }

    /// Gives the new version, and all later ones, another configuration for its
    /// [constructor](crate::Construct). If the swap fails, the object keeps the one that it has.
    ///
    /// In a swap of a group or a class, every object gets this configuration.
    pub fn config(mut self, config: &(impl Serialize + ?Sized)) -> Self {
        self.config = Some(codec::encode_config(config).map(Arc::from));
        self
    }

    /// Fails the swap with [`Error::UnreadFields`](crate::Error::UnreadFields) if the saved state
    /// has fields that the new version does not read. Otherwise the report only names them.
    pub fn refuse_unread_fields(mut self, refuse: bool) -> Self {
        self.refuse_unread_fields = refuse;
        self
    }

    /// Waits until the objects that the old version's methods have returned, such as cursors, are
    /// dropped. What they write is then part of the state that is carried.
    ///
    /// Nobody is delayed while the swap waits for the objects that were there when it began.
    pub fn wait_for_objects(mut self, wait: bool) -> Self {
        self.wait_for_objects = wait;
        self
    }

    /// Swaps the objects of a class or a group one by one, so that each is paused only for its own
    /// state, and a busy one keeps no other waiting. Each object has the whole deadline.
    ///
    /// Old and new versions then serve side by side for a while, and the swap is no longer all or
    /// nothing. [`Error::PartlyUpdated`](crate::Error::PartlyUpdated) names the objects that it left
    /// behind. It stops early if a new version fails, but not for an object that is only too busy.
    pub fn lazy(mut self, lazy: bool) -> Self {
        self.lazy = lazy;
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
            .field("max_delay", &self.max_delay)
            .field("discard_state", &self.discard_state)
            .field("refuse_unread_fields", &self.refuse_unread_fields)
            .field("wait_for_objects", &self.wait_for_objects)
            .field("lazy", &self.lazy)
            .field("config", &self.config.is_some())
            .field("checks", &self.checks.len())
            .finish()
    }
}
