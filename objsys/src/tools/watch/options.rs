//! The options of a watcher.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::event::WatchEvent;
use crate::host::source::OpenOptions;
use crate::host::swap::SwapOptions;
use crate::plugin::boundary::codec;

type Listener = Arc<dyn Fn(WatchEvent) + Send + Sync>;

/// Options for [`Watcher::file_with`](super::Watcher::file_with) and
/// [`Watcher::folder_with`](super::Watcher::folder_with).
///
/// ```
/// use std::time::Duration;
///
/// let options = objsys::watch::WatchOptions::new()
///     .on_event(|event| eprintln!("{event}"))
///     .swap(objsys::SwapOptions::new().deadline(Duration::from_secs(2)))
///     .unload_after(Duration::from_secs(60));
/// ```
#[derive(Clone)]
#[must_use]
pub struct WatchOptions {
    pub(super) open: OpenOptions,
    pub(super) swap: SwapOptions,
    pub(super) config: Result<Vec<u8>, String>,
    pub(super) settle: Duration,
    pub(super) poll: Duration,
    pub(super) unload_after: Option<Duration>,
    pub(super) listener: Option<Listener>,
}

impl Default for WatchOptions {
    fn default() -> Self {
        Self {
            open: OpenOptions::new(),
            swap: SwapOptions::new(),
            config: Ok(Vec::new()),
            settle: Duration::from_millis(20),
            poll: Duration::from_secs(1),
            unload_after: None,
            listener: None,
        }
    }
}

impl WatchOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Calls `listener` with each event, in order. The watcher waits for the listener to return,
    /// and carries on if it panics. Events are also logged to `tracing`, with or without a
    /// listener.
    pub fn on_event(mut self, listener: impl Fn(WatchEvent) + Send + Sync + 'static) -> Self {
        self.listener = Some(Arc::new(listener));
        self
    }

    /// How each build is opened.
    pub fn open(mut self, options: OpenOptions) -> Self {
        self.open = options;
        self
    }

    /// The limits and checks for each swap.
    pub fn swap(mut self, options: SwapOptions) -> Self {
        self.swap = options;
        self
    }

    /// The configuration of the objects that the watcher loads, as for
    /// [`Registry::load_with`](crate::Registry::load_with).
    pub fn config(mut self, config: &(impl Serialize + ?Sized)) -> Self {
        self.config = codec::encode_config(config).map_err(|cause| cause.to_string());
        self
    }

    /// How long a file must stay unchanged before it is read. The default is 20 ms.
    ///
    /// Raise it if the watcher cannot see when a writer closes the file, as on a network
    /// filesystem.
    pub fn settle(mut self, time: Duration) -> Self {
        self.settle = time;
        self
    }

    /// How often to check for changes that the kernel sends no notification of, such as changes on
    /// a network filesystem. The default is 1 second, and the minimum is 1 millisecond.
    pub fn poll(mut self, interval: Duration) -> Self {
        self.poll = interval.max(Duration::from_millis(1));
        self
    }

    /// Unloads an object once its file has been missing for this long. By default the object keeps
    /// serving, since many tools delete a file in order to replace it.
    pub fn unload_after(mut self, absence: Duration) -> Self {
        self.unload_after = Some(absence);
        self
    }
}

impl fmt::Debug for WatchOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WatchOptions")
            .field("open", &self.open)
            .field("swap", &self.swap)
            .field("settle", &self.settle)
            .field("poll", &self.poll)
            .field("unload_after", &self.unload_after)
            .finish_non_exhaustive()
    }
}
