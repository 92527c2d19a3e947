//! A stress test, which races your own calls against swaps, unloads and thread exits.
//!
//! ```no_run
//! use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
//!
//! use objsys::Handle;
//! use objsys::stress::Stress;
//!
//! # #[objsys::interface]
//! # pub trait Counter { fn add(&self, n: u64) -> u64; }
//! let stress = unsafe { Stress::new(["libtally_v1.so", "libtally_v2.so"]) };
//! let report = stress.run(|counter: &Handle<dyn Counter>, added: &AtomicU64, _random| {
//!     let before = added.load(SeqCst);
//!     let total = counter.add(1)?;
//!     added.fetch_add(1, SeqCst);
//!     assert!(total > before, "the total fell from {before} to {total}");
//!     Ok(())
//! });
//! assert!(report.passed(), "{report}");
//! ```

mod callers;
mod cycle;
mod growth;
mod report;
mod settings;
#[expect(unsafe_code, reason = "it calls raw functions")]
mod untyped;

use std::error::Error;
use std::fmt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::Serialize;

pub use report::{Problem, Report};

use self::callers::Work;
use self::cycle::Cycle;
use self::growth::Growth;
use self::settings::Settings;
use self::untyped::Untyped;
use crate::host::loader::CAN_UNMAP;
use crate::host::registry::Registry;
use crate::host::source::OpenOptions;
use crate::host::source::trust::Trust;
use crate::host::swap::SwapOptions;
use crate::host::wait::lock;
use crate::plugin::boundary::codec;
use crate::plugin::boundary::interface::{Interface, InterfaceInfo};
use crate::plugin::boundary::shared::Reference;
use crate::plugin::handle::Handle;

/// A stress test of one plugin, or of several builds of one.
///
/// Each cycle loads an object, swaps it a few times and unloads it. Meanwhile, threads start, call
/// the object and exit. Every version is a fresh copy of its file, so code really is mapped and
/// unmapped. The test stops after the first cycle that has a [`Problem`].
///
/// The seed determines every choice that the test makes, but not how the kernel schedules threads.
/// If the plugin crashes, the process ends, as a real host would.
///
/// ```
#[doc = include_str!("../../host/source/example.rs.in")]
/// use objsys::{Handle, stress::Stress};
///
/// // SAFETY: the file is our own plugin.
/// let stress = unsafe { Stress::new([&v1_path]) }.seed(7).cycles(1).threads(2);
/// let report = stress.run(|counter: &Handle<dyn Counter>, _: &(), random| {
///     counter.add(random % 10)?;
///     Ok(())
/// });
/// assert!(report.passed(), "{report}");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Stress {
    settings: Settings,
    seed: u64,
    cycles: u32,
    leak_limit: u64,
    listener: Option<Listener>,
}

type Listener = Arc<dyn Fn(&Report) + Send + Sync>;

impl Stress {
    /// A test of these builds of a plugin, oldest first. Each build must be able to replace itself
    /// and the build before it. The test also swaps back to the previous build, and it is no
    /// failure if that build cannot restore the newer state's format.
    ///
    /// # Safety
    ///
    /// As for [`Plugin::open_with`](crate::Plugin::open_with), for each of the files, each time
    /// that the test is run.
    #[expect(unsafe_code, reason = "it takes the promise that the files can be trusted")]
    pub unsafe fn new(files: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        let files = files.into_iter().map(|it| it.as_ref().into()).collect();
        Self {
            // SAFETY: the caller's promise.
            settings: Settings::new(unsafe { Trust::new() }, files),
            seed: 0,
            cycles: 20,
            leak_limit: 16 << 10,
            listener: None,
        }
    }

    /// The seed for the test's random choices. The default is 0.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }

    /// How many cycles to run. The default is 20, and the minimum is 1. The check for memory leaks
    /// needs at least 8.
    pub fn cycles(mut self, cycles: u32) -> Self {
        self.cycles = cycles.max(1);
        self
    }

    /// How many threads make calls at a time. The default is 4.
    pub fn threads(mut self, threads: usize) -> Self {
        self.settings.threads = threads;
        self
    }

    /// The class to test. You need this if several classes have the interface.
    pub fn class(mut self, name: &str) -> Self {
        self.settings.class = Some(name.to_owned());
        self
    }

    /// The object's configuration, as for [`Registry::load_with`].
    pub fn config(mut self, config: &(impl Serialize + ?Sized)) -> Self {
        self.settings.config = codec::encode_config(config);
        self
    }

    /// How each file is opened.
    pub fn open(mut self, options: OpenOptions) -> Self {
        self.settings.open = options;
        self
    }

    /// The limits and checks for each swap.
    pub fn swap(mut self, options: SwapOptions) -> Self {
        self.settings.swap = options;
        self
    }

    /// How long to wait for a call to end, or for code to be unmapped. The default is 10 seconds.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.settings.timeout = patience;
        self
    }

    /// How many bytes each version may leak. The default is 16 KiB.
    ///
    /// Memory is measured for the whole process, so another test that keeps allocating at the same
    /// time can look like a leak. Stress tests in one process run one at a time.
    pub fn leak_limit(mut self, bytes: u64) -> Self {
        self.leak_limit = bytes;
        self
    }

    /// Calls `listener` after each cycle, with the report so far.
    pub fn on_cycle(mut self, listener: impl Fn(&Report) + Send + Sync + 'static) -> Self {
        self.listener = Some(Arc::new(listener));
        self
    }

    /// Runs the test. Several threads call `calls` over and over. Its arguments are a handle to the
    /// object, a model, and a random number. The [module's documentation](self) has an example.
    ///
    /// The model is a value of your own, in which you record what the object should remember. Each
    /// cycle's object gets a new model, which all the threads share. Use `()` if you need none.
    ///
    /// If `calls` returns an error or panics, the test fails. Pass call errors on with `?`, so that
    /// the test can recognize and ignore the errors that its own unload causes.
    pub fn run<I, M>(
        &self,
        calls: impl Fn(&Handle<I>, &M, u64) -> Result<(), Box<dyn Error>> + Send + Sync + 'static,
    ) -> Report
    where
        I: Interface + ?Sized,
        M: Default + Send + Sync + 'static,
    {
        let calls = Arc::new(calls);
        self.race(I::INFO, &|object| {
            let (calls, handle, model) =
                (calls.clone(), Handle::from_reference(object), M::default());
            Arc::new(move |random| calls(&handle, &model, random))
        })
    }

    /// Runs the test with an interface that is known only from the plugin's manifest. This is for
    /// the `objsys` command, and may change in any release.
    ///
    /// # Safety
    ///
    /// The named methods accept small numbers and short strings.
    #[doc(hidden)]
    #[expect(unsafe_code, reason = "it calls raw functions")]
    pub unsafe fn run_untyped(&self, class: &str, methods: &[String]) -> Result<Report, String> {
        let first = self.settings.files().first().ok_or("no file was given")?;
        let untyped = Arc::new(Untyped::read(first, class, methods)?);
        Ok(self.race(untyped.interface, &|object| {
            let untyped = untyped.clone();
            // SAFETY: the caller's promise.
            Arc::new(move |random| Ok(unsafe { untyped.call(&object, random) }?))
        }))
    }

    fn race(&self, interface: &'static InterfaceInfo, work: &dyn Fn(Reference) -> Work) -> Report {
        static ALONE: Mutex<()> = Mutex::new(());
        let _alone = lock(&ALONE);

        let registry = Registry::new();
        let mut random = fastrand::Rng::with_seed(self.seed);
        let (mut report, mut growth) = (Report::new(self.seed), Growth::new());
        while report.cycles < self.cycles && report.passed() {
            let swaps = report.swaps;
            let cycle = Cycle {
                settings: &self.settings,
                registry: &registry,
                random: random.fork(),
                report: &mut report,
            };
            cycle.run(interface, work);
            growth.record(1 + report.swaps - swaps);
            report.cycles += 1;
            report.growth = growth.per_version().filter(|_| CAN_UNMAP);
            report.left_behind = registry.status().left_behind;
            self.listener.iter().for_each(|listener| listener(&report));
        }
        if let Some(bytes) = report.growth.filter(|bytes| *bytes > self.leak_limit) {
            report.add(Problem::Leak { bytes });
        }
        let count = report.left_behind.iter().map(|left| left.descriptors).sum();
        if count >= u64::from(report.cycles) {
            report.add(Problem::Descriptors { count });
        }
        report
    }
}

impl fmt::Debug for Stress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Stress")
            .field("files", &self.settings.files())
            .field("seed", &self.seed)
            .field("cycles", &self.cycles)
            .finish_non_exhaustive()
    }
}
