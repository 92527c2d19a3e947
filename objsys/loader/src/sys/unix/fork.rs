//! Keeps `fork` from copying a lock that another thread has taken, or a load that is half done.
//!
//! One set of fork handlers does both jobs, and is registered before the first library is loaded.
//! The C library runs `prepare` handlers in the reverse order of their registration, so a fork goes
//! through these steps:
//!
//! 1. The handlers of the loaded libraries run. They may start and join threads, which needs this
//!    crate's locks.
//! 2. The fork waits for all calls of [`between_forks`] to end. The constructors that run in those
//!    calls need the locks too.
//! 3. The fork takes every lock. It releases them before any library's handler runs after the fork.

use std::cell::{Cell, UnsafeCell};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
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

    /// Takes the lock. Never lock one `Global` while another is locked: `fork` takes them all in no
    /// fixed order, so that could deadlock.
    fn lock() -> MutexGuard<'static, Self> {
        let this = Self::instance();
        // Pairs with the store below, so any later fork finds this lock in the list.
        if !this.is_listed.load(Acquire) {
            register_handlers();
            let mut list = LIST.lock();
            if !this.is_listed.load(Relaxed) {
                list.push(this);
                this.is_listed.store(true, Release);
            }
        }
        this.lock()
    }
}

/// A mutex that `fork` takes while it copies the process.
pub(crate) struct ForkLock<T: 'static> {
    state: Mutex<T>,
    is_listed: AtomicBool,
    forking: UnsafeCell<Option<MutexGuard<'static, T>>>,
}

// SAFETY: only the thread that has locked `state` touches `forking`.
unsafe impl<T: Send> Sync for ForkLock<T> {}

impl<T> ForkLock<T> {
    pub(crate) const fn new(state: T) -> Self {
        Self {
            state: Mutex::new(state),
            is_listed: AtomicBool::new(false),
            forking: UnsafeCell::new(None),
        }
    }

    fn lock(&self) -> MutexGuard<'_, T> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps the lock until [`take_guard`](Self::take_guard).
    ///
    /// # Safety
    /// `guard` must be this lock's.
    unsafe fn keep_guard(&self, guard: MutexGuard<'static, T>) {
        // SAFETY: the guard shows that this thread has the lock.
        unsafe { *self.forking.get() = Some(guard) };
    }

    /// # Safety
    /// This thread must have called `keep_guard`.
    unsafe fn take_guard(&self) -> Option<MutexGuard<'static, T>> {
        // SAFETY: this thread has had the lock since that call.
        unsafe { (*self.forking.get()).take() }
    }
}

/// A [`ForkLock`] of any type.
trait AnyLock: Sync {
    fn lock_for_fork(&'static self);

    /// # Safety
    /// This thread must have called `lock_for_fork`.
    unsafe fn unlock_after_fork(&self, is_child: bool);
}

impl<T: Global> AnyLock for ForkLock<T> {
    fn lock_for_fork(&'static self) {
        // SAFETY: the guard is this lock's.
        unsafe { self.keep_guard(self.lock()) };
    }

    unsafe fn unlock_after_fork(&self, is_child: bool) {
        // SAFETY: the caller's promise.
        if let Some(mut state) = unsafe { self.take_guard() }
            && is_child
        {
            state.forked();
        }
    }
}

/// Every lock that has been used.
static LIST: ForkLock<Vec<&'static dyn AnyLock>> = ForkLock::new(Vec::new());

/// The longest that `fork` waits for [`between_forks`]. The wait needs a bound, since the work may
/// need a lock that the forking thread has taken.
const LONGEST_FORK_WAIT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_micros(100);

// A forking thread increments `FORKING` and then reads `WORKING`. A working thread does the
// reverse. All these accesses are `SeqCst`, so at least one of the two threads sees the other.
static FORKING: AtomicUsize = AtomicUsize::new(0);
static WORKING: AtomicUsize = AtomicUsize::new(0);

/// Set once a handler has run, which proves that the handlers are registered. It keeps a child that
/// was forked during the registration from registering them twice.
static HAS_FORKED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// This thread is counted in `WORKING`.
    static IS_WORKING: Cell<bool> = const { Cell::new(false) };
}

fn register_handlers() {
    extern "C" fn register() {
        if !HAS_FORKED.load(Relaxed) {
            // SAFETY: the handlers are called as they require, in pairs on the forking thread.
            unsafe {
                libc::pthread_atfork(Some(prepare), Some(resume::<false>), Some(resume::<true>))
            };
        }
    }

    cfg_select! {
        all(target_os = "linux", not(objsys_plain)) => {
            // Unlike `std::sync::Once`, this starts over in a child that was forked halfway through.
            static mut ONCE: libc::pthread_once_t = libc::PTHREAD_ONCE_INIT;
            // SAFETY: only `pthread_once` touches the control word.
            unsafe { libc::pthread_once(&raw mut ONCE, register) };
        }
        _ => {
            static ONCE: std::sync::Once = std::sync::Once::new();
            ONCE.call_once(|| register());
        }
    }
}

unsafe extern "C" fn prepare() {
    HAS_FORKED.store(true, Relaxed);
    FORKING.fetch_add(1, SeqCst);
    let start = Instant::now();
    while WORKING.load(SeqCst) > usize::from(IS_WORKING.get())
        && start.elapsed() < LONGEST_FORK_WAIT
    {
        thread::sleep(POLL);
    }
    let list = LIST.lock();
    list.iter().for_each(|lock| lock.lock_for_fork());
    // SAFETY: the guard is this lock's.
    unsafe { LIST.keep_guard(list) };
}

unsafe extern "C" fn resume<const IS_CHILD: bool>() {
    // SAFETY: `prepare` ran on this thread, and the list has not changed since.
    unsafe {
        let list = LIST.take_guard();
        list.iter().flat_map(|it| it.iter()).for_each(|lock| lock.unlock_after_fork(IS_CHILD));
    }
    if IS_CHILD {
        FORKING.store(0, SeqCst);
        WORKING.store(usize::from(IS_WORKING.get()), SeqCst);
    } else {
        FORKING.fetch_sub(1, SeqCst);
    }
}

/// Runs `work` while no other thread forks. A child that is forked in the middle of `dlopen` or
/// `dlclose` would have a dynamic loader that hangs or aborts.
pub(crate) fn between_forks<T>(work: impl FnOnce() -> T) -> T {
    register_handlers();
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
