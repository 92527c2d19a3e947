//! The table of destructors that libraries have registered for the end of a thread.
//!
//! These destructors are never passed on to the C library. Each one is run once, by the thread that
//! removes it from the table. That is either its own thread, which takes a hold and runs it as it
//! ends, or a worker, when the library retires. The value to destroy may lie in its thread's own
//! storage, so a thread cannot end while a worker is destroying one of its values.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::c_void;
use std::sync::{Arc, Condvar, MutexGuard, PoisonError};
use std::{mem, ptr};

use super::fork::{ForkLock, Global};
use super::thread::{self, Destructor, Key};
use crate::image::{HoldKind, Image};

/// How often a key's destructor is run if it keeps setting the key again. This is
/// `PTHREAD_DESTRUCTOR_ITERATIONS`.
const KEY_ROUNDS: usize = 4;

/// A thread's destructors run in two phases, as in the C library.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// `thread_local` variables, newest first.
    Variables,
    Keys,
}

/// A destructor that has yet to run.
struct Local {
    image: Arc<Image>,
    key: Option<Key>,
    destructor: Destructor,
    value: *mut c_void,
}

// SAFETY: a value goes to another thread only to be destroyed, once its own thread has left the
// library for good, and only if the library has not asked for `thread_bound_locals`.
unsafe impl Send for Local {}

impl Local {
    fn is_in(&self, phase: Phase) -> bool {
        self.key.is_some() == (phase == Phase::Keys)
    }

    fn is_of(&self, image: &Arc<Image>) -> bool {
        Arc::ptr_eq(&self.image, image)
    }

    /// # Safety
    /// The library must stay mapped, and the thread that registered this must not end meanwhile.
    unsafe fn run(self, on_own_thread: bool) {
        // SAFETY: a key in the table is live. The library asked for this call, with this value.
        unsafe {
            if let Some(key) = self.key
                && on_own_thread
            {
                thread::set_key(key, ptr::null());
            }
            (self.destructor)(self.value);
        }
    }
}

#[derive(Default)]
struct Record {
    locals: Vec<Local>,
    /// Holds and the like, which are dropped when the thread ends.
    tokens: Vec<Box<dyn Send>>,
    /// The thread is running its own destructors, so the workers must not take any.
    ending: bool,
    /// The number of workers that are running this thread's destructors. Such a worker is said to
    /// *borrow* the record.
    borrowers: usize,
}

struct Destructors {
    threads: BTreeMap<u64, Record>,
    last_thread: u64,
    /// The keys that libraries have created, with their destructors. The C library is told that
    /// these keys have no destructor.
    keys: BTreeMap<Key, (Arc<Image>, Option<Destructor>)>,
    /// The host's own key, whose destructor is `end_of_thread`.
    end_key: Option<Key>,
}

static DESTRUCTORS: ForkLock<Destructors> = ForkLock::new(Destructors {
    threads: BTreeMap::new(),
    last_thread: 0,
    keys: BTreeMap::new(),
    end_key: None,
});

/// Signalled when a worker gives a thread's record back.
static RETURNED: Condvar = Condvar::new();

thread_local! {
    /// This thread's number in the table, or zero.
    static THIS: Cell<u64> = const { Cell::new(0) };
    static ENDING: Cell<bool> = const { Cell::new(false) };
    /// The number of the thread whose destructors this worker is running, or zero.
    static BORROWED: Cell<u64> = const { Cell::new(0) };
    static VARIABLES: EndOfVariables = const { EndOfVariables };
}

impl Global for Destructors {
    fn instance() -> &'static ForkLock<Self> {
        &DESTRUCTORS
    }

    fn forked(&mut self) {
        // The storage of the other threads will be reused. Their values and holds leak.
        let own = self.threads.remove(&THIS.get());
        mem::forget(mem::take(&mut self.threads));
        self.threads.extend(own.map(|record| (THIS.get(), Record { borrowers: 0, ..record })));
    }
}

impl Destructors {
    /// Returns this thread's record, and makes sure that `end_of_thread` will remove it. Returns
    /// `None` if that cannot be arranged, and the caller then leaks what it wanted to record.
    fn own_record(&mut self) -> Option<&mut Record> {
        if !self.threads.contains_key(&THIS.get()) {
            // SAFETY: the key is live, and its destructor ignores the value.
            if unsafe { thread::set_key(self.end_key?, ptr::dangling()) } != 0 {
                return None;
            }
            self.last_thread += 1;
            THIS.set(self.last_thread);
        }
        Some(
            self.threads
                .entry(THIS.get())
                .or_insert_with(|| Record { ending: ENDING.get(), ..Record::default() }),
        )
    }

    fn take(&mut self, thread: u64, wanted: impl FnMut(&Local) -> bool) -> Option<Local> {
        let locals = &mut self.threads.get_mut(&thread)?.locals;
        Some(locals.remove(locals.iter().rposition(wanted)?))
    }

    /// Ends this thread's borrowing of a record, if it has one.
    fn give_back(&mut self) {
        if let Some(record) = self.threads.get_mut(&BORROWED.take()) {
            record.borrowers = record.borrowers.saturating_sub(1);
            RETURNED.notify_all();
        }
    }

    fn threads_using<'a>(
        &'a self,
        image: &'a Arc<Image>,
    ) -> impl Iterator<Item = (u64, &'a Record)> {
        self.threads
            .iter()
            .filter(|(_, record)| record.locals.iter().any(|local| local.is_of(image)))
            .map(|(&thread, record)| (thread, record))
    }
}

/// Prepares the table, before any library can need it. Returns `false` if the process is out of
/// keys.
pub(super) fn prepare() -> bool {
    let mut table = Destructors::lock();
    let mut key = 0;
    // SAFETY: `key` is valid for writes.
    if table.end_key.is_none() && unsafe { thread::create_key(&mut key, Some(end_of_thread)) } == 0
    {
        table.end_key = Some(key);
    }
    table.end_key.is_some()
}

/// Records the destructor of one of this thread's `thread_local` variables.
pub(super) fn add_variable(image: Arc<Image>, destructor: Destructor, value: *mut c_void) {
    // This comes before the lock is taken, because the first use of `VARIABLES` takes the dynamic
    // loader's lock. If the thread is too far into its exit to use `VARIABLES`, `end_of_thread`
    // runs the destructor instead.
    let _ = VARIABLES.try_with(|_| {});
    let mut table = Destructors::lock();
    if !image.is_closed()
        && let Some(record) = table.own_record()
    {
        record.locals.push(Local { image, key: None, destructor, value });
    }
}

/// Records that `image` has created `key`.
pub(super) fn add_key(image: Arc<Image>, key: Key, destructor: Option<Destructor>) {
    let mut table = Destructors::lock();
    table.keys.insert(key, (image, destructor));
}

/// Records this thread's new value for `key`.
pub(super) fn set_key(key: Key, value: *mut c_void) {
    let mut table = Destructors::lock();
    let Some((image, Some(destructor))) = table.keys.get(&key).cloned() else {
        return;
    };
    table.take(THIS.get(), |local| local.key == Some(key));
    if !value.is_null()
        && !image.is_closed()
        && let Some(record) = table.own_record()
    {
        record.locals.push(Local { image, key: Some(key), destructor, value });
    }
}

/// Forgets a key that is about to be deleted. As POSIX says, its values are not destroyed.
pub(super) fn remove_key(key: Key) {
    let mut table = Destructors::lock();
    if table.keys.remove(&key).is_some() {
        for record in table.threads.values_mut() {
            record.locals.retain(|local| local.key != Some(key));
        }
    }
}

/// Deletes the keys that an unmapped library left behind. This must not happen sooner: the
/// library's last destructors may delete the same keys, whose numbers could by then belong to other
/// code.
pub(super) fn delete_keys(image: &Arc<Image>) {
    let mut table = Destructors::lock();
    for (key, _) in table.keys.extract_if(.., |_, (owner, _)| Arc::ptr_eq(owner, image)) {
        // SAFETY: the key is live, and the only code that knew it is gone.
        unsafe { thread::delete_key(key) };
    }
}

/// Drops `token` from host code when this thread ends, after its destructors have run.
pub(crate) fn drop_at_thread_exit(token: Box<dyn Send>) {
    match Destructors::lock().own_record() {
        Some(record) => record.tokens.push(token),
        None => mem::forget(token),
    }
}

/// The number of threads that have destructors left in `image`.
pub(crate) fn threads_using(image: &Arc<Image>) -> usize {
    Destructors::lock().threads_using(image).count()
}

/// Closes `image` to new holds, if it has no holds and no destructors left. Both are tested under
/// the table's lock, because an ending thread removes a destructor and takes a hold under that same
/// lock.
pub(crate) fn try_close(image: &Arc<Image>) -> bool {
    let table = Destructors::lock();
    table.threads_using(image).next().is_none() && image.try_close()
}

/// Runs the destructors that `image` has left, until there are none or the library has a hold
/// again. A thread that is ending runs its own destructors, so those are skipped.
///
/// # Safety
/// The library must be retired, and stay mapped throughout.
pub(crate) unsafe fn destroy_remaining(image: &Arc<Image>) {
    // So that `begin_ending` runs on this thread if a destructor calls `exit`.
    let _ = VARIABLES.try_with(|_| {});
    let mut table = Destructors::lock();
    let mut own_key_rounds = 0;
    while !image.is_held()
        && let Some((thread, phase)) = next_to_destroy(&table, image)
    {
        let own = thread == THIS.get();
        if own && phase == Phase::Keys {
            own_key_rounds += 1;
        }
        let wanted = |local: &Local| local.is_of(image) && local.is_in(phase);
        let record = table.threads.entry(thread).or_default();
        record.borrowers += 1;
        BORROWED.set(thread);
        for _ in 0..record.locals.iter().filter(|local| wanted(local)).count() {
            let Some(local) = table.take(thread, wanted) else {
                break;
            };
            if !own || phase == Phase::Variables || own_key_rounds <= KEY_ROUNDS {
                drop(table);
                // SAFETY: the caller keeps the library mapped, and the thread is borrowed.
                unsafe { local.run(own) };
                table = Destructors::lock();
            }
        }
        table.give_back();
    }
}

/// Chooses the thread and the phase whose destructors run next. In each phase the calling thread
/// goes last, because a destructor that uses another thread-local gets the calling thread's copy.
fn next_to_destroy(table: &Destructors, image: &Arc<Image>) -> Option<(u64, Phase)> {
    [Phase::Variables, Phase::Keys].into_iter().find_map(|phase| {
        let is_due = |record: &Record| {
            !record.ending
                && record.locals.iter().any(|local| local.is_of(image) && local.is_in(phase))
        };
        let mut due =
            table.threads.iter().filter(|(_, record)| is_due(record)).map(|(&thread, _)| thread);
        let first = due.next()?;
        let thread = if first == THIS.get() { due.next().unwrap_or(first) } else { first };
        Some((thread, phase))
    })
}

/// Marks this thread as ending, so that no worker takes its destructors from now on. Then waits for
/// the workers that are already running one.
fn begin_ending() -> MutexGuard<'static, Destructors> {
    ENDING.set(true);
    let is_borrowed = |table: &mut Destructors| {
        table.threads.get_mut(&THIS.get()).is_some_and(|record| {
            record.ending = true;
            record.borrowers > 0
        })
    };
    let mut table = Destructors::lock();
    // A worker gets here with a borrowed record if a destructor called `exit`. The worker will
    // never return to that destructor, so it gives the record back. Otherwise the record's thread,
    // which may be this one, could never end.
    table.give_back();
    RETURNED.wait_while(table, is_borrowed).unwrap_or_else(PoisonError::into_inner)
}

/// Removes one of this ending thread's destructors from the table, and runs it if `run` is true.
/// Returns `false` if no destructor was `wanted`.
fn finish_one(wanted: impl FnMut(&Local) -> bool, run: bool) -> bool {
    let mut table = begin_ending();
    let Some(local) = table.take(THIS.get(), wanted) else {
        return false;
    };
    let hold = local.image.hold(HoldKind::Destructor);
    drop(table);
    if run && hold.is_some() {
        // SAFETY: the hold keeps the library mapped, and this is the thread that registered it.
        unsafe { local.run(true) };
    }
    true
}

fn finish_variables() {
    while finish_one(|local| local.is_in(Phase::Variables), true) {}
}

/// Dropping this runs the destructors of libraries' `thread_local` variables at the usual time:
/// among the host's own, and also in `exit`.
struct EndOfVariables;

impl Drop for EndOfVariables {
    fn drop(&mut self) {
        finish_variables();
    }
}

extern "C" fn end_of_thread(_: *mut c_void) {
    finish_variables();
    for _ in 0..KEY_ROUNDS {
        let keys: Vec<_> = match begin_ending().threads.get(&THIS.get()) {
            Some(record) => record.locals.iter().filter_map(|local| local.key).collect(),
            None => return,
        };
        for key in keys {
            finish_one(|local| local.key == Some(key), true);
        }
        finish_variables();
    }
    while finish_one(|_| true, false) {}
    let record = Destructors::lock().threads.remove(&THIS.get());
    // Releasing a hold may start a worker, so the record is dropped only after the lock has been
    // released.
    drop(record);
}
