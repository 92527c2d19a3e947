//! Records the thread-local values that a library keeps in [slots](super::slots), and destroys them
//! before the library is unmapped.
//!
//! `TlsAlloc` takes no destructor. Instead, Windows tells each library when a thread is ending, and
//! the library destroys whatever it finds in that thread's slots. Rust's standard library works in
//! this way for the GNU targets, and so does GCC's runtime. A thread that outlives the library would
//! therefore leak its values.
//!
//! To prevent that, each value is recorded when it is set. When the library retires, objsys starts
//! a substitute thread. For each living thread in turn, the substitute copies that thread's values
//! into its own slots, and tells the library that a thread is ending. The library then destroys
//! those values. The living thread still has the stale pointers in its slots. If it runs the
//! library's code again, [`clear_if_stale`] clears them before the library can read them.
//!
//! A thread's values are destroyed only once. The thread destroys them as it ends, or the substitute
//! does as it ends, and Windows's loader lock lets only one thread end at a time. The library is not
//! closed while any other thread has a record.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, MutexGuard};
use std::{mem, ptr, thread};

use windows_sys::Win32::System::Threading::IsThreadAFiber;

use super::directory;
use super::events::Listeners;
use super::process::{self, this_thread};
use super::slots::{Destructor, Slot};
use crate::image::Image;

/// A fiber slot's destructor may set a slot again, so the destructors are run up to this many times.
const ROUNDS: usize = 4;

/// One thread's values, none of which is zero.
type Record = BTreeMap<Slot, usize>;

/// What is recorded of one library's slots. Threads are identified by their IDs.
#[derive(Default)]
pub(super) struct Locals {
    slots: BTreeMap<Slot, Option<Destructor>>,
    threads: BTreeMap<u32, Record>,
    /// The threads whose values another thread has taken.
    stale: BTreeSet<u32>,
    /// The thread that is to destroy the others' values as it ends.
    substitute: Option<u32>,
    /// The thread that ended most recently. It may still set values in `DllMain`. Those are not
    /// recorded, since nothing would ever remove the record.
    ended: Option<u32>,
}

impl Locals {
    fn clear_if_stale(&mut self) {
        if self.stale.remove(&this_thread()) {
            // SAFETY: zero is what a slot has before the library first sets it.
            self.slots.keys().for_each(|slot| _ = unsafe { slot.set(0) });
        }
    }
}

fn lock(image: &Image) -> Option<MutexGuard<'_, Locals>> {
    process::lock(&image.tracking.locals)
}

fn change(image: &Image, edit: impl FnOnce(&mut Locals)) {
    if let Some(mut locals) = lock(image) {
        edit(&mut locals);
    }
}

/// Records that `image` has allocated `slot`.
pub(super) fn add_slot(image: Arc<Image>, slot: Slot, destructor: Option<Destructor>) {
    change(&image, |locals| _ = locals.slots.insert(slot, destructor));
    directory::add_slot(slot, image);
}

/// Records this thread's new value for `slot`.
pub(super) fn record(slot: Slot, value: usize) {
    let Some(image) = directory::owner(slot) else { return };
    let (Some(mut locals), thread) = (lock(&image), this_thread()) else { return };
    let is_new = !locals.threads.contains_key(&thread);
    if is_new && (value == 0 || locals.ended == Some(thread)) {
        return;
    }
    let values = locals.threads.entry(thread).or_default();
    match value {
        0 => values.remove(&slot),
        _ => values.insert(slot, value),
    };
    drop(locals);
    // A library may set a value in each thread that starts, even after it has retired.
    if is_new && !image.is_held() && !image.options.thread_bound_locals {
        image.wake();
    }
}

/// Call this before a library reads or sets `slot`. If the substitute has destroyed this thread's
/// values, this clears all of the library's slots in this thread.
pub(super) fn clear_if_stale(slot: Slot) {
    if slot.may_be_stale()
        && let Some(image) = directory::owner(slot)
    {
        change(&image, Locals::clear_if_stale);
    }
}

/// Frees a slot. As Windows would, this first calls its destructor for every thread's value.
///
/// # Safety
/// The slot's owner must not use it again, and must stay mapped throughout.
pub(super) unsafe fn free_slot(slot: Slot) -> bool {
    let image = directory::remove_slot(slot);
    if let Some(mut locals) = image.as_deref().and_then(lock) {
        let destructor = locals.slots.remove(&slot).flatten();
        let values: Vec<_> =
            locals.threads.values_mut().filter_map(|it| it.remove(&slot)).collect();
        drop(locals);
        for value in values {
            // SAFETY: the library asked for this call, and the value has left the record.
            destructor
                .inspect(|destructor| unsafe { destructor(ptr::with_exposed_provenance(value)) });
        }
    }
    // SAFETY: the caller's promise.
    unsafe { slot.free() }
}

/// Frees the slots that a library has left behind. Rust's standard library frees none.
///
/// # Safety
/// The library must be unmapped.
pub(super) unsafe fn free_remaining_slots(image: &Image) {
    let locals = lock(image).map(|mut locals| mem::take(&mut *locals)).unwrap_or_default();
    for slot in locals.slots.into_keys() {
        directory::remove_slot(slot);
        // SAFETY: the only code that knew the slot is gone.
        unsafe { slot.free() };
    }
}

/// The number of threads that have values left in `image`.
pub(crate) fn threads_using(image: &Arc<Image>) -> usize {
    lock(image).map_or(0, |locals| locals.threads.len())
}

/// Stops `image` from accepting holds, and returns whether that worked. It fails if the library is
/// held, or if another thread has values left in it. This thread's own values are no obstacle, since
/// they are destroyed when it closes the library.
pub(crate) fn try_close(image: &Arc<Image>) -> bool {
    lock(image).is_some_and(|locals| {
        locals.threads.keys().all(|&it| it == this_thread()) && image.try_close()
    })
}

/// Destroys the values left in `image`, until there are none or the library is held again.
///
/// # Safety
/// The library must be retired, and stay mapped throughout.
pub(crate) unsafe fn destroy_remaining(image: &Arc<Image>) {
    if threads_using(image) == 0 {
        return;
    }
    // A library expects Windows's loader lock to be taken whenever it is told that a thread is
    // ending. Windows takes that lock for a thread that really ends. So this starts a thread that
    // only names itself the substitute, and `end_thread` does the work as that thread ends.
    let image = image.clone();
    let volunteer = move || change(&image, |locals| locals.substitute = Some(this_thread()));
    if let Ok(substitute) = thread::Builder::new().name("objsys-locals".into()).spawn(volunteer) {
        let _ = substitute.join();
    }
}

/// Destroys the values of one thread after another, each in this thread's slots.
///
/// # Safety
/// As for [`destroy_remaining`], and this thread must have the loader lock.
unsafe fn take_each_place(image: &Image, listeners: &Listeners) {
    let thread = this_thread();
    let slots =
        || lock(image).map_or_else(Vec::new, |locals| locals.slots.keys().copied().collect());
    let own_values: BTreeMap<_, _> = slots().into_iter().map(|slot| (slot, slot.get())).collect();
    let fill = |values: &Record| {
        for slot in slots() {
            // SAFETY: each value is one that the library set for that slot, or zero.
            unsafe { slot.set(values.get(&slot).copied().unwrap_or(0)) };
        }
    };
    // The library expects to hear of a thread's end only once. It might otherwise free whatever this
    // thread's own block points to each time.
    // SAFETY: the caller's promise, and none of the library's code is running on this thread.
    let own_block = match image.tracking.blocks.get().map(|it| unsafe { it.set_aside() }) {
        Some(None) => return,
        found => found.flatten(),
    };
    let Some(own_record) = lock(image).map(|mut locals| locals.threads.remove(&thread)) else {
        return;
    };

    while !image.is_held()
        && let Some(mut locals) = lock(image)
    {
        let Some((other, values)) = locals.threads.pop_first() else { break };
        locals.stale.insert(other);
        locals.slots.keys().for_each(|slot| slot.mark_as_stale());
        locals.threads.insert(thread, values.clone());
        drop(locals);
        fill(&values);
        own_block.as_ref().inspect(|it| it.reset_block());
        // SAFETY: the caller's promise. The values' own thread has left the library, and is now
        // marked as stale, so it will not show them to the library again.
        unsafe {
            destroy_fiber_values(image);
            listeners.announce_end_of_thread();
        }
        change(image, |locals| _ = locals.threads.remove(&thread));
    }
    fill(&own_values);
    change(image, |locals| locals.threads.extend(own_record.map(|it| (thread, it))));
}

/// Calls the destructors of this thread's fiber slots.
///
/// # Safety
/// This thread must be ending with the loader lock taken, or be about to close the library.
pub(super) unsafe fn destroy_fiber_values(image: &Image) {
    // If the thread has become a fiber, its values have gone to a fiber that may be running elsewhere.
    // SAFETY: it has no preconditions.
    if unsafe { IsThreadAFiber() } != 0 {
        return;
    }
    let take = |slot| {
        let mut locals = lock(image)?;
        let destructor = (*locals.slots.get(&slot)?)?;
        Some((destructor, locals.threads.get_mut(&this_thread())?.remove(&slot)?))
    };
    for _ in 0..ROUNDS {
        let Some(locals) = lock(image) else { return };
        let Some(record) = locals.threads.get(&this_thread()) else { return };
        let slots: Vec<_> =
            record.keys().copied().filter(|it| matches!(it, Slot::Fiber(_))).collect();
        drop(locals);
        for slot in slots {
            let Some((destructor, value)) = take(slot) else { continue };
            // SAFETY: the library asked for this call, and by the caller's promise no other
            // thread can unmap it now.
            unsafe {
                slot.set(0);
                destructor(ptr::with_exposed_provenance(value));
            }
        }
    }
}

/// Removes the record of this thread, which is ending, and lets retirement go on.
fn remove_record(image: &Image) {
    let Some(mut locals) = lock(image) else { return };
    let had_record = locals.threads.remove(&this_thread()).is_some();
    let was_awaited = locals.threads.is_empty() || !image.options.thread_bound_locals;
    drop(locals);
    // While the library is held, there is no need to wake it, since the last release will. No
    // wake-up is lost: if a worker found this record after that release, it did so under the lock
    // that was just taken above, so `is_held` sees the release.
    if had_record && was_awaited && !image.is_held() && !process::is_exiting() {
        image.wake();
    }
}

/// Notes that this thread is starting.
pub(super) fn begin_thread(image: &Image) {
    // Windows reuses IDs, so forget whatever an earlier thread with this ID has left.
    change(image, |locals| {
        locals.ended = None;
        locals.threads.remove(&this_thread());
        locals.stale.remove(&this_thread());
    });
}

/// Has this thread's values destroyed. `tell_library` passes Windows's event on to the library.
///
/// # Safety
/// This thread must have the loader lock, and must be ending or closing the library.
pub(super) unsafe fn end_thread<T>(
    image: &Image,
    listeners: &Listeners,
    tell_library: impl FnOnce() -> T,
) -> T {
    let (thread, mut is_substitute) = (this_thread(), false);
    change(image, |locals| {
        is_substitute = locals.substitute.take_if(|it| *it == thread).is_some();
        locals.clear_if_stale();
    });
    // SAFETY: the caller's promise. A worker waits for the substitute in `destroy_remaining`.
    unsafe {
        if is_substitute {
            take_each_place(image, listeners);
        }
        destroy_fiber_values(image);
    }
    let result = tell_library();
    change(image, |locals| locals.ended = Some(thread));
    remove_record(image);
    result
}

/// The values given to [`drop_at_thread_exit`], such as holds.
#[derive(Default)]
struct End {
    tokens: RefCell<Vec<Box<dyn Send>>>,
}

thread_local! {
    static END: End = End::default();
}

impl Drop for End {
    fn drop(&mut self) {
        if process::is_exiting() {
            mem::forget(self.tokens.take());
        }
    }
}

/// Drops `token` from host code when this thread ends. Whatever destructors the thread runs after
/// that are protected by its record, or by the loader lock.
pub(crate) fn drop_at_thread_exit(token: Box<dyn Send>) {
    let mut token = Some(token);
    let _ = END.try_with(|end| end.tokens.borrow_mut().extend(token.take()));
    mem::forget(token);
}
