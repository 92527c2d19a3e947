//! Keeps `fork` from copying a lock that another thread holds.

use std::cell::{Cell, UnsafeCell};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

/// Process-wide state behind a [`ForkLock`].
pub(crate) trait Global: Send + Sized + 'static {
    /// The one instance.
    fn instance() -> &'static ForkLock<Self>;

    /// Forgets the threads that a forked child does not have.
    fn forked(&mut self) {}

    /// Takes the lock. Never take one `Global` while holding another: `fork` takes them all, in
    /// no set order.
    fn lock() -> MutexGuard<'static, Self> {
        // SAFETY: the control word is static and used for nothing else.
        unsafe { libc::pthread_once(Self::instance().registered.get(), register::<Self>) };
        Self::instance().lock()
    }
}

/// A mutex that `fork` holds while it copies the process.
pub(crate) struct ForkLock<T: 'static> {
    state: Mutex<T>,
    /// Unlike `std::sync::Once`, this starts over in a child that was forked halfway through.
    registered: UnsafeCell<libc::pthread_once_t>,
    forking: UnsafeCell<Option<MutexGuard<'static, T>>>,
}

// SAFETY: only `pthread_once` touches `registered`, and only the holder of `state` touches
// `forking`.
unsafe impl<T: Send> Sync for ForkLock<T> {}

impl<T> ForkLock<T> {
    pub(crate) const fn new(state: T) -> Self {
        Self {
            state: Mutex::new(state),
            registered: UnsafeCell::new(libc::PTHREAD_ONCE_INIT),
            forking: UnsafeCell::new(None),
        }
    }

    fn lock(&self) -> MutexGuard<'_, T> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

extern "C" fn register<T: Global>() {
    // SAFETY: the handlers are called as they require, in pairs on the forking thread.
    unsafe {
        libc::pthread_atfork(Some(prepare::<T>), Some(resume::<T, false>), Some(resume::<T, true>))
    };
}

unsafe extern "C" fn prepare<T: Global>() {
    let guard = T::instance().lock();
    // SAFETY: this thread holds the mutex.
    unsafe { *T::instance().forking.get() = Some(guard) };
}

unsafe extern "C" fn resume<T: Global, const CHILD: bool>() {
    // SAFETY: this thread has held the mutex since `prepare`.
    let guard = unsafe { (*T::instance().forking.get()).take() };
    if CHILD && let Some(mut state) = guard {
        state.forked();
    }
}

/// The longest that `fork` waits for [`between_forks`]. The wait needs a bound, since the work may
/// need a lock that the forking thread holds.
const LONGEST_FORK_WAIT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_micros(100);

// Each side raises its own count and then reads the other's. All of it is `SeqCst`, so at least one
// of them sees the other.
static FORKING: AtomicUsize = AtomicUsize::new(0);
static WORKING: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// This thread is counted in `WORKING`.
    static IS_WORKING: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` while no other thread forks. A child that is copied in the middle of `dlopen` or
/// `dlclose` has a dynamic loader that hangs or aborts.
pub(super) fn between_forks<T>(work: impl FnOnce() -> T) -> T {
    extern "C" fn prepare() {
        FORKING.fetch_add(1, SeqCst);
        let start = Instant::now();
        while WORKING.load(SeqCst) > usize::from(IS_WORKING.get())
            && start.elapsed() < LONGEST_FORK_WAIT
        {
            thread::sleep(POLL);
        }
    }
    extern "C" fn parent() {
        FORKING.fetch_sub(1, SeqCst);
    }
    extern "C" fn child() {
        FORKING.store(0, SeqCst);
        WORKING.store(usize::from(IS_WORKING.get()), SeqCst);
    }

    static REGISTERED: AtomicBool = AtomicBool::new(false);
    if !REGISTERED.swap(true, SeqCst) {
        // SAFETY: the handlers are safe to call at any time.
        unsafe { libc::pthread_atfork(Some(prepare), Some(parent), Some(child)) };
    }
    if IS_WORKING.get() {
        return work();
    }
    loop {
        WORKING.fetch_add(1, SeqCst);
        if FORKING.load(SeqCst) == 0 {
            break;
        }
        WORKING.fetch_sub(1, SeqCst);
        thread::sleep(POLL);
    }
    IS_WORKING.set(true);
    let result = work();
    IS_WORKING.set(false);
    WORKING.fetch_sub(1, SeqCst);
    result
}
