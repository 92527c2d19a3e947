//! The record of a loaded library, the holds on it, and the table that finds a library by address.

use std::ffi::c_void;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::{fmt, process};

use arc_swap::ArcSwapOption;

use crate::options::LoadOptions;
use crate::sys::{Tracking, locals};

/// The purpose of a [`Hold`]. It decides which step of retirement waits for the hold, and how the
/// hold is reported.
///
/// ```
/// use objsys_loader::{Hold, HoldKind};
///
/// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
/// # let library = unsafe { objsys_loader::Library::open("libgain.so")? };
/// let gain = library.symbol(c"gain").unwrap();
/// let hold = Hold::at(gain.as_ptr(), HoldKind::Explicit);
/// drop(library); // The `stop` hook can run now, but `hold` keeps the code mapped.
/// # Ok::<(), objsys_loader::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HoldKind {
    /// For an object that the library handed out. The `stop` hook does not run until all such holds
    /// are gone.
    Object,
    /// For a waker that the library handed out. It is reported as an object, but it does not delay
    /// the `stop` hook, because its owner may be a thread that sleeps until that hook runs.
    Waker,
    /// For anything else. It does not delay the `stop` hook.
    Explicit,
    /// For a thread that runs the library's code.
    Thread,
    /// For a destructor that is running. It is brief, so it is not reported.
    #[doc(hidden)] // Only this crate takes such holds.
    Destructor,
}

// `Image::holds` counts object holds in its low 36 bits, and all other holds in the bits above. Its
// top bit is `CLOSED`.
const OTHER: u64 = 1 << 36;
const CLOSED: u64 = 1 << 63;

impl HoldKind {
    /// What one hold adds to `Image::holds`, and the bits that count it.
    fn field(self) -> (u64, u64) {
        match self {
            Self::Object => (1, OTHER - 1),
            _ => (OTHER, CLOSED - OTHER),
        }
    }
}

/// One load of one library. This record outlives the mapping.
pub(crate) struct Image {
    pub(crate) path: PathBuf,
    pub(crate) options: LoadOptions,
    pub(crate) tracking: Tracking,
    /// Why the library must stay mapped for good, if `keep_mapped` has been called.
    pub(crate) reason_to_stay: OnceLock<String>,
    extent: OnceLock<Range<usize>>,
    /// All holds are counted in one word, so that `try_close` sees every kind at the same instant.
    /// The `AcqRel` decrement in `Hold::drop` pairs with the `Acquire` loads in this type, so a
    /// holder's work happens before retirement's next step.
    holds: AtomicU64,
    /// For reports only.
    explicit: AtomicUsize,
    /// For reports only.
    threads: AtomicUsize,
    /// For reports only.
    wakers: AtomicUsize,
    /// Called when retirement may be able to continue. It must not block.
    on_release: Box<dyn Fn() + Send + Sync>,
}

impl Image {
    pub(crate) fn new(
        path: PathBuf,
        tracking: Tracking,
        options: LoadOptions,
        on_release: Box<dyn Fn() + Send + Sync>,
    ) -> Self {
        Self {
            path,
            tracking,
            options,
            reason_to_stay: OnceLock::new(),
            extent: OnceLock::new(),
            holds: AtomicU64::new(0),
            explicit: AtomicUsize::new(0),
            threads: AtomicUsize::new(0),
            wakers: AtomicUsize::new(0),
            on_release,
        }
    }

    /// The library's address range. Until the library is published, the system is asked each time,
    /// because a load that fails gives the range up again.
    pub(crate) fn extent(&self) -> Option<Range<usize>> {
        self.extent.get().cloned().or_else(|| self.tracking.extent())
    }

    pub(crate) fn contains(&self, address: usize) -> bool {
        self.extent().is_some_and(|extent| extent.contains(&address))
    }

    /// Takes a hold, unless the library is being closed.
    pub(crate) fn hold(self: &Arc<Self>, kind: HoldKind) -> Option<Hold> {
        let (unit, field) = kind.field();
        let add = |holds: u64| (holds & CLOSED == 0).then(|| holds + unit);
        // Only the order of changes to this one word matters, so no partner is needed.
        if self.holds.fetch_update(Relaxed, Relaxed, add).ok()? & field > field / 2 {
            // As `Arc` does: leaked holds must not wrap the count round to zero.
            process::abort();
        }
        if let Some(tally) = self.tally(kind) {
            tally.fetch_add(1, Relaxed);
        }
        Some(Hold { image: self.clone(), kind })
    }

    fn tally(&self, kind: HoldKind) -> Option<&AtomicUsize> {
        match kind {
            HoldKind::Explicit => Some(&self.explicit),
            HoldKind::Thread => Some(&self.threads),
            HoldKind::Waker => Some(&self.wakers),
            HoldKind::Object | HoldKind::Destructor => None,
        }
    }

    /// The number of object, waker, explicit or thread holds.
    pub(crate) fn count(&self, kind: HoldKind) -> usize {
        match self.tally(kind) {
            Some(tally) => tally.load(Relaxed),
            None => (self.holds.load(Acquire) % OTHER) as usize,
        }
    }

    /// Makes retirement check again whether it can continue.
    pub(crate) fn wake(&self) {
        (self.on_release)();
    }

    pub(crate) fn is_held(&self) -> bool {
        self.holds.load(Acquire) != 0
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.holds.load(Acquire) & CLOSED != 0
    }

    /// If there are no holds, refuses all further ones and returns `true`.
    pub(crate) fn try_close(&self) -> bool {
        self.holds.compare_exchange(0, CLOSED, Acquire, Relaxed).is_ok()
    }

    /// Undoes `try_close`, for a library that turned out to stay mapped.
    pub(crate) fn reopen(&self) {
        // Pairs with the load in `is_closed`.
        self.holds.store(0, Release);
    }
}

/// A reference count that keeps a library mapped until it is dropped. Unlike a
/// [`Library`](crate::Library), a hold does not keep retirement from beginning.
///
/// ```
/// use objsys_loader::{Hold, HoldKind};
///
/// /// A callback that a library has registered with the host.
/// struct Callback {
///     function: extern "C" fn(),
///     _code: Option<Hold>,
/// }
///
/// extern "C" fn register(function: extern "C" fn()) {
///     let callback = Callback { function, _code: Hold::at(function as _, HoldKind::Object) };
///     // Keep `callback` for as long as it may be called.
/// }
/// ```
pub struct Hold {
    image: Arc<Image>,
    kind: HoldKind,
}

impl Hold {
    /// Takes a hold on the library that contains `address`. Returns `None` if this crate did not
    /// load that library, or is already closing it.
    pub fn at(address: *const c_void, kind: HoldKind) -> Option<Self> {
        TABLE.load().as_ref()?.find(address.addr())?.hold(kind)
    }

    /// Releases the hold, but keeps the library mapped for good, as
    /// [`Library::keep_mapped`](crate::Library::keep_mapped) does.
    ///
    /// ```
    /// use objsys_loader::{Hold, HoldKind};
    ///
    /// extern "C" fn register_for_good(function: extern "C" fn()) {
    ///     if let Some(hold) = Hold::at(function as _, HoldKind::Explicit) {
    ///         hold.keep_mapped("it has registered a function for good");
    ///     }
    /// }
    /// ```
    pub fn keep_mapped(self, reason: impl Into<String>) {
        self.image.reason_to_stay.get_or_init(|| reason.into());
    }

    /// Releases the hold when this thread ends, after its destructors have run.
    pub fn release_at_thread_exit(self) {
        locals::drop_at_thread_exit(Box::new(self));
    }
}

impl fmt::Debug for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Hold").field(&self.image.path).field(&self.kind).finish()
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(tally) = self.image.tally(self.kind) {
            tally.fetch_sub(1, Relaxed);
        }
        let (unit, _) = self.kind.field();
        let left = self.image.holds.fetch_sub(unit, AcqRel) - unit;
        if left == 0 || (self.kind == HoldKind::Object && left.is_multiple_of(OTHER)) {
            self.image.wake();
        }
    }
}

#[derive(Clone, Default)]
struct Table {
    /// Sorted by address.
    loaded: Vec<(Range<usize>, Arc<Image>)>,
    /// Libraries that are being loaded, whose constructors may be running.
    loading: Vec<Arc<Image>>,
}

static TABLE: ArcSwapOption<Table> = ArcSwapOption::const_empty();

impl Table {
    fn find(&self, address: usize) -> Option<&Arc<Image>> {
        let next = self.loaded.partition_point(|(extent, _)| extent.end <= address);
        match self.loaded.get(next) {
            Some((extent, image)) if extent.contains(&address) => Some(image),
            _ => self.loading.iter().find(|image| image.contains(address)),
        }
    }

    /// Removes `image` from the table, and then calls `place`, which may insert it again.
    fn update(image: &Arc<Image>, place: impl Fn(&mut Self)) {
        TABLE.rcu(|table| {
            let mut table = table.as_deref().cloned().unwrap_or_default();
            table.loaded.retain(|(_, other)| !Arc::ptr_eq(other, image));
            table.loading.retain(|other| !Arc::ptr_eq(other, image));
            place(&mut table);
            Some(Arc::new(table))
        });
    }
}

/// Lists `image` as about to be loaded.
pub(crate) fn announce(image: &Arc<Image>) {
    Table::update(image, |table| table.loading.push(image.clone()));
}

/// Lists `image` as loaded.
pub(crate) fn publish(image: &Arc<Image>) {
    let extent = image.extent().map(|extent| image.extent.get_or_init(|| extent));
    Table::update(image, |table| {
        if let Some(extent) = extent {
            let at = table.loaded.partition_point(|(other, _)| other.start < extent.start);
            table.loaded.insert(at, (extent.clone(), image.clone()));
        }
    });
}

pub(crate) fn withdraw(image: &Arc<Image>) {
    Table::update(image, |_| {});
}

/// The library that contains `address`.
pub(crate) fn find(address: usize) -> Option<Arc<Image>> {
    TABLE.load().as_ref()?.find(address).cloned()
}
