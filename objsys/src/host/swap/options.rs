//! The options of a swap.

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
    /// The swap delays no call past the deadline. But it cannot interrupt a constructor, a notice,
    /// `save`, `restore` or a check. If one of those is running at the deadline, the swap returns
    /// only after it ends.
    pub fn deadline(mut self, deadline: Duration) -> Self {
        self.deadline = deadline;
        self
    }

    /// The longest time for which the swap may pause all calls, including short ones. The state
    /// must be carried within this time. The default is 1 second, and a typical pause lasts
    /// microseconds.
    ///
    /// Once this time has passed, calls go to the old version again, even if the state is still
    /// being carried. The swap then tries at most once more. If it fails, its
    /// [error](crate::Error::TimedOut) says how long a pause it would need.
    pub fn max_pause(mut self, max_pause: Duration) -> Self {
        self.max_pause = max_pause;
        self
    }

    /// The longest time for which the swap may delay a call of any kind. By default, the only limit
    /// is the deadline.
    ///
    /// A new blocking or async call may have to wait until the calls that are already inside the
    /// object have ended. If those calls take longer than this limit, the swap delays no call, and
    /// waits for a gap between calls instead.
    pub fn max_delay(mut self, max_delay: Duration) -> Self {
        self.max_delay = max_delay;
        self
    }

    /// Gives the new version a different configuration for its [constructor](crate::Construct).
    /// Later versions inherit it. If the swap fails, the object keeps its old configuration.
    ///
    /// In a swap of a group or a class, every object gets this configuration.
    ///
    /// ```
    #[doc = include_str!("../registry/example.rs.in")]
    /// # use objsys::{Construct, Context};
    /// # impl Construct for Fixed {
    /// #     type Config = u64;
    /// #     fn construct(time: u64, _: Context) -> Result<Self, Box<dyn std::error::Error>> {
    /// #         Ok(Self(time))
    /// #     }
    /// # }
    /// let class = || HostClass::<Fixed>::constructed::<dyn Clock>();
    /// let clock = registry.load_with::<dyn Clock>("clock", class(), &7)?;
    /// registry.swap_with("clock", class(), &SwapOptions::new().config(&8))?;
    /// assert_eq!(clock.now()?, 8);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn config(mut self, config: &(impl Serialize + ?Sized)) -> Self {
        self.config = Some(codec::encode_config(config).map(Arc::from));
        self
    }

    /// Whether to fail the swap with [`Error::UnreadFields`](crate::Error::UnreadFields) if the
    /// saved state has fields that the new version does not read. By default the swap succeeds, and
    /// its [report](crate::SwapReport::unread_fields) names those fields.
    pub fn refuse_unread_fields(mut self, refuse: bool) -> Self {
        self.refuse_unread_fields = refuse;
        self
    }

    /// Whether to wait until the objects that the old version's methods have returned, such as
    /// cursors, are dropped. Whatever those objects write to the old version is then part of the
    /// state that is carried. Off by default.
    ///
    /// The swap delays no call while it waits for the objects that already existed when it began.
    pub fn wait_for_objects(mut self, wait: bool) -> Self {
        self.wait_for_objects = wait;
        self
    }

    /// Whether to swap the objects of a class or a group one by one. Each object is then paused
    /// only while its own state is carried, and a busy object does not keep the others waiting. The
    /// deadline applies to each object separately. Off by default.
    ///
    /// In a lazy swap, old and new versions serve side by side for a while, and the swap can
    /// succeed for only some objects. [`Error::PartlyUpdated`](crate::Error::PartlyUpdated) then
    /// names the others. The swap stops early if a new version fails. If an object is merely too
    /// busy, the swap goes on with the rest.
    pub fn lazy(mut self, lazy: bool) -> Self {
        self.lazy = lazy;
        self
    }

    /// Whether to start the new version without the old version's saved state. Such a swap waits
    /// for no call and pauses no caller. Off by default.
    pub fn discard_state(mut self, discard: bool) -> Self {
        self.discard_state = discard;
        self
    }

    /// Adds a check, which is called with each new version that has the interface `I`, before that
    /// version is published. If the check returns an error or panics, the swap fails with
    /// [`Error::Rejected`](crate::Error::Rejected).
    ///
    /// If the swap carries state, the check runs after the state is restored, while callers are
    /// paused. Whatever the check's calls change stays changed in the new version.
    ///
    /// ```
    #[doc = include_str!("../registry/example.rs.in")]
    /// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
    /// let options = SwapOptions::new().check::<dyn Clock>(|new| match new.now()? {
    ///     0 => Err("it has stopped".into()),
    ///     _ => Ok(()),
    /// });
    /// assert!(registry.swap_with("clock", fixed(0), &options).is_err());
    /// assert!(registry.swap_with("clock", fixed(2), &options).is_ok());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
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
