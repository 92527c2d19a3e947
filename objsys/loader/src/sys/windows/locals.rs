//! The values that libraries keep in [slots](super::slots), and their destruction.
//!
//! A library registers no destructor for a thread slot. Windows tells it that a thread is ending,
//! and it then destroys what it finds in that thread's slots. Rust's standard library does so for
//! the GNU targets, and so does GCC's runtime.
//!
//! So each thread's values are recorded as they are set. When the library retires, a new thread
//! takes the place of each living thread in turn: it puts that thread's values in its own slots,
//! and tells the library that it is ending. The living thread still has the stale values in its
//! slots. They are cleared in [`on_thread_event`], before the library can look at them.
//!
//! A record is destroyed once, because its own thread marks it as ending, or another takes it,
//! under one lock. The library is not closed while another thread has a record.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::c_void;
use std::sync::{Arc, MutexGuard};
use std::{mem, ptr, thread};

use windows_sys::Win32::System::SystemServices::{
    DLL_PROCESS_DETACH, DLL_THREAD_ATTACH, DLL_THREAD_DETACH,
};

use super::directory;
use super::process::{self, this_thread};
use super::slots::{Destructor, Slot};
use crate::image::Image;

/// How often the destructor of a fiber slot may set it again.
const ROUNDS: usize = 4;

/// `DllMain`, or a callback for threads. It gets the library, the event and a reserved value.
pub(super) type Listener = unsafe extern "system" fn(*mut c_void, u32, *mut c_void);

/// The functions through which a library hears that a thread starts or ends.
pub(super) struct Listeners {
    pub(super) module: usize,
    /// If there are any, Windows calls [`on_thread_event`] in their place.
    pub(super) callbacks: Vec<Listener>,
    /// Windows calls this itself, after the callbacks.
    pub(super) entry: Option<Listener>,
}

/// One thread's values, none of which is zero.
#[derive(Default)]
struct Record {
    values: BTreeMap<Slot, usize>,
    /// The thread is destroying them itself.
    ending: bool,
}

/// What is recorded of one library's slots. Threads go by their numbers.
#[derive(Default)]
pub(super) struct Locals {
    slots: BTreeMap<Slot, Option<Destructor>>,
    threads: BTreeMap<u32, Record>,
    /// The threads whose values another thread has taken.
    stale: BTreeSet<u32>,
    /// The thread that is to destroy the others' values as it ends.
    substitute: Option<u32>,
    /// The thread that ended last. What it sets after that is not recorded.
    ended: Option<u32>,
}

fn lock(image: &Image) -> Option<MutexGuard<'_, Locals>> {
    process::lock(&image.tracking.locals)
}

fn change(image: &Image, edit: impl FnOnce(&mut Locals)) {
    if let Some(mut locals) = lock(image) {
        edit(&mut locals);
    }
}

/// The library's listeners, if the end of each thread comes to [`on_thread_event`].
fn listeners(image: &Image) -> Option<&Listeners> {
    image.tracking.listeners.get().filter(|it| !it.callbacks.is_empty())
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
    let values = &mut locals.threads.entry(thread).or_default().values;
    match value {
        0 => values.remove(&slot),
        _ => values.insert(slot, value),
    };
    drop(locals);
    if is_new {
        let _ = END.try_with(|_| {});
        // A library may set a value in each thread that starts, even after it has retired.
        if !image.is_held() && !image.options.thread_bound_locals {
            image.wake();
        }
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
            locals.threads.values_mut().filter_map(|it| it.values.remove(&slot)).collect();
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

/// Closes `image` to holds, provided that it has none and no other thread has values left in it.
/// This thread's are destroyed as it closes the library.
pub(crate) fn try_close(image: &Arc<Image>) -> bool {
    lock(image).is_some_and(|locals| {
        locals.threads.keys().all(|&it| it == this_thread()) && image.try_close()
    })
}

/// Destroys the values left in `image`, until there are none or the library is held again. Those
/// of a thread that is ending are left to that thread.
///
/// # Safety
/// The library must be retired, and stay mapped throughout.
pub(crate) unsafe fn destroy_remaining(image: &Arc<Image>) {
    if lock(image).is_none_or(|locals| locals.threads.values().all(|it| it.ending)) {
        return;
    }
    if listeners(image).is_none() {
        // SAFETY: the caller's promise. Only the destructors of fiber slots will be called.
        return unsafe { take_each_place(image) };
    }
    // A library expects to hear of one thread at a time, under Windows's loader lock. A thread
    // that really ends has that lock, so the work is done in `on_thread_event`.
    let image = image.clone();
    let volunteer = move || change(&image, |locals| locals.substitute = Some(this_thread()));
    if let Ok(substitute) = thread::Builder::new().name("objsys-locals".into()).spawn(volunteer) {
        let _ = substitute.join();
    }
}

/// Destroys the values of one thread after another, each in this thread's slots.
///
/// # Safety
/// As for [`destroy_remaining`]. If the library has [`listeners`], this thread must have the
/// loader lock.
unsafe fn take_each_place(image: &Arc<Image>) {
    let thread = this_thread();
    let slots =
        || lock(image).map_or_else(Vec::new, |locals| locals.slots.keys().copied().collect());
    let own_values: BTreeMap<_, _> = slots().into_iter().map(|slot| (slot, slot.get())).collect();
    // SAFETY: each value is one that the library set for that slot, or zero.
    let fill = |values: &BTreeMap<Slot, usize>| {
        slots().into_iter().for_each(|slot| unsafe {
            slot.set(values.get(&slot).copied().unwrap_or(0));
        })
    };
    let Some(own_record) = lock(image).map(|mut locals| locals.threads.remove(&thread)) else {
        return;
    };

    while !image.is_held()
        && let Some(mut locals) = lock(image)
    {
        let Some((other, Record { values, .. })) =
            locals.threads.extract_if(.., |_, it| !it.ending).next()
        else {
            break;
        };
        locals.stale.insert(other);
        locals.threads.insert(thread, Record { values: values.clone(), ending: true });
        drop(locals);
        fill(&values);
        // SAFETY: the caller's promise. The values' own thread has left the library for good, and
        // will not show them to it again.
        unsafe {
            destroy_fiber_values(image);
            if let Some(listeners) = listeners(image) {
                let module = ptr::with_exposed_provenance_mut(listeners.module);
                for listener in listeners.callbacks.iter().chain(&listeners.entry) {
                    listener(module, DLL_THREAD_DETACH, ptr::null_mut());
                }
            }
        }
        change(image, |locals| _ = locals.threads.remove(&thread));
    }
    fill(&own_values);
    change(image, |locals| locals.threads.extend(own_record.map(|it| (thread, it))));
}

/// Claims this thread's record for good, and calls the destructors of its fiber slots.
///
/// # Safety
/// This thread must have left the library for good, or be about to close it.
pub(super) unsafe fn destroy_fiber_values(image: &Image) {
    let take = |slot| {
        let mut locals = lock(image)?;
        let destructor = (*locals.slots.get(&slot)?)?;
        Some((destructor, locals.threads.get_mut(&this_thread())?.values.remove(&slot)?))
    };
    for _ in 0..ROUNDS {
        let Some(mut locals) = lock(image) else { return };
        let Some(record) = locals.threads.get_mut(&this_thread()) else { return };
        record.ending = true;
        let slots: Vec<_> =
            record.values.keys().copied().filter(|it| matches!(it, Slot::Fiber(_))).collect();
        drop(locals);
        for slot in slots {
            let Some((destructor, value)) = take(slot) else { continue };
            // SAFETY: the library asked for this call, and the record keeps it from being closed.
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
    // If it is held, the last release wakes it. If a worker saw the record after that release, the
    // lock puts the release before this load.
    if had_record && was_awaited && !image.is_held() && !process::is_exiting() {
        image.wake();
    }
}

/// Windows calls this in place of a library's own callbacks, with its loader lock taken. No DLL can
/// be unmapped meanwhile.
pub(super) unsafe extern "system" fn on_thread_event(
    module: *mut c_void,
    event: u32,
    reserved: *mut c_void,
) {
    let Some(image) = directory::find(module.addr()) else { return };
    let (Some(listeners), Some(mut locals)) = (listeners(&image), lock(&image)) else { return };
    let thread = this_thread();
    let is_leaving = matches!(event, DLL_THREAD_DETACH | DLL_PROCESS_DETACH);
    let is_substitute =
        locals.substitute.take_if(|it| *it == thread && event == DLL_THREAD_DETACH).is_some();
    if event == DLL_THREAD_ATTACH {
        // The number may be that of a thread that has ended, or was killed.
        locals.ended = None;
        locals.threads.remove(&thread);
        locals.stale.remove(&thread);
    } else if is_leaving {
        if locals.stale.remove(&thread) {
            // SAFETY: zero is what a slot has before the library first sets it.
            locals.slots.keys().for_each(|slot| _ = unsafe { slot.set(0) });
        }
        locals.threads.entry(thread).and_modify(|record| record.ending = true);
    }
    drop(locals);

    // SAFETY: Windows would have made these calls. A worker waits for the substitute, and keeps the
    // retired library mapped.
    unsafe {
        if is_substitute {
            take_each_place(&image);
        }
        if is_leaving {
            destroy_fiber_values(&image);
        }
        listeners.callbacks.iter().for_each(|callback| callback(module, event, reserved));
    }
    if is_leaving {
        change(&image, |locals| locals.ended = Some(thread));
        remove_record(&image);
    }
}

/// What the host does when a thread ends that has a record or a token.
#[derive(Default)]
struct End {
    /// Holds and the like.
    tokens: RefCell<Vec<Box<dyn Send>>>,
}

thread_local! {
    static END: End = End::default();
}

impl Drop for End {
    fn drop(&mut self) {
        if process::is_exiting() {
            return mem::forget(self.tokens.take());
        }
        for image in directory::all() {
            // SAFETY: this thread is ending.
            unsafe { destroy_fiber_values(&image) };
            if listeners(&image).is_none() {
                remove_record(&image);
            }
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
