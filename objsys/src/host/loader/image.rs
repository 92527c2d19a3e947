//! A library in memory, the holds on it, and the way from an address to its library.

use std::cell::Cell;
use std::ffi::{CString, c_int, c_void};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::{process, ptr};

use arc_swap::ArcSwapOption;

use crate::host::sys::dl;

/// What a library's author says about unloading it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LoadOptions {
    /// Never run its thread-local destructors on another thread: stay mapped until those threads end.
    pub(crate) thread_bound_locals: bool,
    /// It has joined any threads that cannot be tracked by the time its hooks return.
    pub(crate) joins_own_threads: bool,
}

/// Why a library is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HoldKind {
    /// For an object that the plugin handed out. The plugin is not told to stop until these are
    /// gone.
    Object,
    /// For a waker that it handed out, perhaps from a thread that sleeps until it is told to stop.
    Waker,
    /// Taken by the plugin itself.
    Explicit,
    /// For a thread that the plugin started.
    Thread,
    /// For a destructor that is running.
    Destructor,
}

// `Image::holds` has the object holds in its low bits, then all others, then `CLOSED`.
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
pub(super) struct Image {
    pub(super) path: PathBuf,
    /// Its name to the dynamic loader.
    pub(super) name: CString,
    pub(super) options: LoadOptions,
    /// A signal for which another library replaced its handler.
    pub(super) lost_signal: OnceLock<c_int>,
    extent: OnceLock<Range<usize>>,
    /// One word, so that closing sees every kind at the same instant. Each release (`AcqRel`) pairs
    /// with the `Acquire` loads in this type, which puts the holder's work before retirement's.
    holds: AtomicU64,
    /// For reports only.
    explicit: AtomicUsize,
    /// For reports only.
    threads: AtomicUsize,
    /// For reports only.
    wakers: AtomicUsize,
    /// Called when retirement may be able to go on. Must not block.
    on_release: Box<dyn Fn() + Send + Sync>,
}

impl Image {
    pub(super) fn new(
        path: PathBuf,
        name: CString,
        options: LoadOptions,
        on_release: Box<dyn Fn() + Send + Sync>,
    ) -> Self {
        Self {
            path,
            name,
            options,
            lost_signal: OnceLock::new(),
            extent: OnceLock::new(),
            holds: AtomicU64::new(0),
            explicit: AtomicUsize::new(0),
            threads: AtomicUsize::new(0),
            wakers: AtomicUsize::new(0),
            on_release,
        }
    }

    /// Its addresses. Until it is published they are asked for each time, since a load that fails
    /// gives them up again.
    pub(super) fn extent(&self) -> Option<Range<usize>> {
        self.extent.get().cloned().or_else(|| dl::extent(&self.name))
    }

    fn contains(&self, address: usize) -> bool {
        self.extent().is_some_and(|extent| extent.contains(&address))
    }

    /// Takes a hold, unless the library is being closed.
    pub(super) fn hold(self: &Arc<Self>, kind: HoldKind) -> Option<LibraryHold> {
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
        Some(LibraryHold { image: self.clone(), kind })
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
    pub(super) fn count(&self, kind: HoldKind) -> usize {
        match self.tally(kind) {
            Some(tally) => tally.load(Relaxed),
            None => (self.holds.load(Acquire) % OTHER) as usize,
        }
    }

    pub(super) fn is_held(&self) -> bool {
        self.holds.load(Acquire) != 0
    }

    pub(super) fn is_closed(&self) -> bool {
        self.holds.load(Acquire) & CLOSED != 0
    }

    /// Refuses all further holds, provided that there are none.
    pub(super) fn try_close(&self) -> bool {
        self.holds.compare_exchange(0, CLOSED, Acquire, Relaxed).is_ok()
    }

    /// Undoes `try_close`, for a library that turned out to stay mapped.
    pub(super) fn reopen(&self) {
        // Pairs with the load in `is_closed`.
        self.holds.store(0, Release);
    }
}

/// Keeps a library mapped.
pub(crate) struct LibraryHold {
    image: Arc<Image>,
    kind: HoldKind,
}

impl Drop for LibraryHold {
    fn drop(&mut self) {
        if let Some(tally) = self.image.tally(self.kind) {
            tally.fetch_sub(1, Relaxed);
        }
        let (unit, _) = self.kind.field();
        let left = self.image.holds.fetch_sub(unit, AcqRel) - unit;
        if left == 0 || (self.kind == HoldKind::Object && left.is_multiple_of(OTHER)) {
            (self.image.on_release)();
        }
    }
}

/// Takes a hold on the library whose image contains `address`, if there is one.
pub(crate) fn hold(address: *const c_void, kind: HoldKind) -> Option<LibraryHold> {
    TABLE.load().as_ref()?.find(address.addr())?.hold(kind)
}

#[derive(Clone, Default)]
struct Table {
    /// By address.
    loaded: Vec<(Range<usize>, Arc<Image>)>,
    /// Inside `dlopen`, perhaps running constructors.
    loading: Vec<Arc<Image>>,
}

static TABLE: ArcSwapOption<Table> = ArcSwapOption::const_empty();

thread_local! {
    /// The library that this thread is closing. It has left the table by then, since its addresses
    /// may be given to another before `dlclose` returns.
    static CLOSING: Cell<*const Arc<Image>> = const { Cell::new(ptr::null()) };
}

impl Table {
    fn find(&self, address: usize) -> Option<&Arc<Image>> {
        let next = self.loaded.partition_point(|(extent, _)| extent.end <= address);
        match self.loaded.get(next) {
            Some((extent, image)) if extent.contains(&address) => Some(image),
            _ => self.loading.iter().find(|image| image.contains(address)),
        }
    }

    /// Takes `image` out of the table, and lets `place` put it back.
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
pub(super) fn announce(image: &Arc<Image>) {
    Table::update(image, |table| table.loading.push(image.clone()));
}

/// Lists `image` as loaded.
pub(super) fn publish(image: &Arc<Image>) {
    let extent = image.extent().map(|extent| image.extent.get_or_init(|| extent));
    Table::update(image, |table| {
        if let Some(extent) = extent {
            let at = table.loaded.partition_point(|(other, _)| other.start < extent.start);
            table.loaded.insert(at, (extent.clone(), image.clone()));
        }
    });
}

pub(super) fn withdraw(image: &Arc<Image>) {
    Table::update(image, |_| {});
}

/// Withdraws `image` and calls `close`, during which only this thread can still find it.
pub(super) fn while_closing(image: &Arc<Image>, close: impl FnOnce()) {
    withdraw(image);
    CLOSING.set(image);
    close();
    CLOSING.set(ptr::null());
}

/// The library that this thread is closing.
pub(super) fn closing() -> Option<Arc<Image>> {
    // SAFETY: the pointer is set only within `while_closing`, to a borrow that outlives that call.
    unsafe { CLOSING.get().as_ref() }.cloned()
}

/// The library that contains `address`.
pub(super) fn find(address: usize) -> Option<Arc<Image>> {
    closing()
        .filter(|image| image.contains(address))
        .or_else(|| TABLE.load().as_ref()?.find(address).cloned())
}
