//! Finds out whether a library's dependencies could still run its code, or read its data.
//!
//! Dependencies are loaded from their own files, so their imports cannot be rewritten beforehand.
//! Instead, a few of their imports are rebound just after the load, which reveals the threads that
//! they start and the destructors that they register. When the library retires, the dependencies'
//! static variables are searched for pointers into it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{CStr, CString, c_int, c_void};
use std::mem;
use std::ops::Range;
use std::sync::{Arc, Weak};

use super::fork::{ForkLock, Global};
use super::loaded::{Object, file_name};
use super::other_threads::{Before, NewThreads};
use super::thread::{self, Attributes, Destructor, Id, Key, Start};
use super::{dl, imports, module, paths, process};
use crate::elf;
use crate::hazard::Hazard;
use crate::image::Image;

/// The libraries of the C runtime. They need no watching, because the replacements of their
/// functions see every pointer that they keep.
const C_RUNTIME: [&str; 9] = [
    "libc.so",
    "libm.so",
    "libdl.so",
    "libpthread.so",
    "librt.so",
    "libutil.so",
    "libresolv.so",
    "libgcc_s.so",
    "ld-linux",
];

/// Libraries whose threads are harmless. Those threads run a caller's code only while the caller's
/// call lasts, or only through a function that is already reported as a [`Hazard`].
const HARMLESS_THREADS: [&str; 7] = [
    "libstdc++.so",
    "libc++.so",
    "libgomp.so",
    "libcrypto.so",
    "libsqlite3.so",
    "liblzma.so",
    "libzstd.so",
];

pub(super) fn is_c_runtime(name: &CStr) -> bool {
    let name = file_name(name);
    C_RUNTIME.iter().any(|known| name.starts_with(known))
}

/// Whether the C runtime defines `name`, even if another library overrides that definition.
pub(super) fn is_c_runtime_symbol(name: &str) -> bool {
    [c"libc.so.6", c"libm.so.6", c"libgcc_s.so.1", c"libpthread.so.0", c"libdl.so.2"]
        .iter()
        .any(|library| Object::find(library).is_some_and(|it| it.defines(name)))
}

/// The loaded libraries called `names`, and all their direct and indirect dependencies, except the
/// C runtime.
fn closure(names: &[CString]) -> Vec<Object> {
    let mut seen = BTreeSet::new();
    let (mut waiting, mut objects) = (names.to_vec(), Vec::<Object>::new());
    while let Some(name) = waiting.pop() {
        if !is_c_runtime(&name)
            && seen.insert(name.clone())
            && let Some(object) = Object::find(&name)
            && objects.iter().all(|other| other.layout.name != object.layout.name)
        {
            waiting.extend(object.needs());
            objects.push(object);
        }
    }
    objects
}

/// A library whose `pthread_create` has been rebound. It stays mapped for good.
struct Watched {
    name: String,
    extent: Range<usize>,
    /// The number of running threads that the library has started since it was rebound.
    threads: usize,
    /// The threads that appeared while the library was being loaded. Its constructors may have
    /// started them.
    earlier_threads: NewThreads,
    /// The retired libraries that wait for `threads` to reach zero.
    waiting: Vec<Weak<Image>>,
}

/// The watched libraries, by their start addresses.
struct WatchList(BTreeMap<usize, Watched>);

impl Global for WatchList {
    fn instance() -> &'static ForkLock<Self> {
        static LIST: ForkLock<WatchList> = ForkLock::new(WatchList(BTreeMap::new()));
        &LIST
    }
}

/// Starts to watch those of `names` and their dependencies that have been loaded since `before`.
/// Watched libraries are never unloaded.
pub(super) fn watch(names: &[CString], before: &Before) {
    let is_new = |object: &Object| !before.objects.contains(&object.layout.name);
    for object in closure(names).into_iter().filter(is_new) {
        let (imports, extent) = (object.imports(), object.layout.extent());
        let mut list = WatchList::lock();
        let mut is_whole = true;
        for (name, word) in imports {
            if let Some(function) = replacement(name) {
                // SAFETY: each replacement does its import's job, and the list is locked.
                is_whole &= unsafe { object.overwrite(word, function.expose_provenance()) };
            }
        }
        if is_whole && let Some(earlier_threads) = before.new_threads() {
            let name = object.file_name();
            let watched = Watched {
                name,
                extent: extent.clone(),
                threads: 0,
                earlier_threads,
                waiting: Vec::new(),
            };
            list.0.entry(extent.start).or_insert(watched);
        }
        // The handle is never closed, so no other library can get this one's addresses.
        mem::forget(object);
    }
}

/// What a watched library gets in place of the import `name`.
fn replacement(name: &str) -> Option<*const ()> {
    Some(match name {
        "pthread_create" => create_thread as *const (),
        "__cxa_thread_atexit_impl" => at_thread_exit as *const (),
        "__cxa_atexit" => at_exit as *const (),
        "pthread_key_create" => create_key as *const (),
        _ => return None,
    })
}

/// Counts one thread of a watched library until it is dropped. The field is that library's start
/// address.
struct RunningThread(usize);

impl Drop for RunningThread {
    fn drop(&mut self) {
        let waiting = WatchList::lock().0.get_mut(&self.0).and_then(|watched| {
            watched.threads -= 1;
            (watched.threads == 0).then(|| mem::take(&mut watched.waiting))
        });
        waiting.iter().flatten().filter_map(Weak::upgrade).for_each(|image| image.wake());
    }
}

unsafe extern "C" fn create_thread(
    id: *mut Id,
    attributes: *const Attributes,
    start: Start,
    argument: *mut c_void,
) -> c_int {
    let count = |address: usize| {
        let mut list = WatchList::lock();
        let (&key, watched) = list.0.iter_mut().find(|(_, it)| it.extent.contains(&address))?;
        watched.threads += 1;
        Some(RunningThread(key))
    };
    // A thread whose first function is in a library that this crate loaded belongs to that library,
    // whoever starts it.
    let running = match module::find(start as usize) {
        Some(_) => None,
        None => match count(start as usize) {
            None => thread::return_addresses().into_iter().find_map(count),
            running => running,
        },
    };
    // SAFETY: the caller's own arguments.
    unsafe {
        match running {
            Some(running) => {
                imports::start_thread(id, attributes, start, argument, Box::new(running))
            }
            None => imports::create_thread(id, attributes, start, argument),
        }
    }
}

/// Keeps a library mapped for good if a destructor that is being registered points into it.
fn note_destructor(addresses: [usize; 2]) {
    if let Some(image) = addresses.into_iter().find_map(module::find) {
        let reason = || "a library that it links registered a destructor that refers to it".into();
        image.tracking.retained.get_or_init(reason);
    }
}

unsafe extern "C" fn at_thread_exit(
    run: Destructor,
    value: *mut c_void,
    dso: *mut c_void,
) -> c_int {
    note_destructor([run as usize, value.addr()]);
    // SAFETY: the caller's own arguments.
    unsafe { thread::at_thread_exit(run, value, dso) }
}

unsafe extern "C" fn at_exit(run: Destructor, value: *mut c_void, dso: *mut c_void) -> c_int {
    note_destructor([run as usize, value.addr()]);
    // SAFETY: the caller's own arguments.
    unsafe { process::at_exit_or_close(run, value, dso) }
}

unsafe extern "C" fn create_key(key: *mut Key, run: Option<Destructor>) -> c_int {
    note_destructor([run.map_or(0, |run| run as usize), 0]);
    // SAFETY: the caller's own arguments.
    unsafe { thread::create_key(key, run) }
}

/// The libraries that one library can call, apart from the C runtime.
pub(super) struct Linked(Vec<Object>);

impl Linked {
    /// The libraries that `image` lists as dependencies in `names`, that its imports are bound to,
    /// or that it has opened with `dlopen`.
    pub(super) fn to(image: &Image, names: &[CString]) -> Self {
        let mut names = names.to_vec();
        // The main program, whose name is empty, is left out. So is a library that only overrides
        // functions of the C runtime, as an allocator or a sanitizer does. It runs no more of the
        // caller's code than the C runtime would.
        let is_allocation =
            |import: &str| ["_Znw", "_Zna", "_Zdl", "_Zda"].iter().any(|it| import.starts_with(it));
        let is_other = |name: &CStr, import: &str| {
            !name.is_empty()
                && !is_c_runtime(name)
                && !is_allocation(import)
                && !is_c_runtime_symbol(import)
        };
        names.extend(
            Object::find(&image.tracking.name).iter().flat_map(|it| it.providers(is_other)),
        );
        // Looking for a name that is no longer loaded would open its file.
        let opened = paths::opened_by(image);
        if !opened.is_empty() {
            let is_opened = |path: &CString| {
                opened.iter().any(|name| name == path || file_name(name) == file_name(path))
            };
            names.extend(dl::names().into_iter().filter(is_opened));
        }
        Self(closure(&names))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn has_import(&self, wanted: impl Fn(&str) -> bool) -> bool {
        self.0.iter().any(|object| object.imports().iter().any(|(import, _)| wanted(import)))
    }

    /// The [`WatchList`] keys of the linked libraries whose threads could run the library's code.
    pub(super) fn keys(&self) -> Vec<usize> {
        self.with_threads().map(|object| object.layout.extent().start).collect()
    }

    fn with_threads(&self) -> impl Iterator<Item = &Object> {
        let is_harmless = |name: String| HARMLESS_THREADS.iter().any(|it| name.starts_with(it));
        self.0.iter().filter(move |object| !is_harmless(object.file_name()))
    }

    /// Returns a reason to stay mapped if the library links Rust's `std` dynamically. A shared
    /// `std` keeps its callers' destructors, hooks and vtables in too many places to track.
    pub(super) fn shared_std(&self) -> Option<String> {
        let name = self.0.iter().map(Object::file_name).find(|name| name.starts_with("libstd-"))?;
        Some(format!(
            "it uses Rust's standard library as a shared library ({name}), which keeps pointers \
             into it; build it without `-C prefer-dynamic`"
        ))
    }

    /// Names a library that may have threads which are not counted, if there is one.
    pub(super) fn untracked_threads(&self) -> Option<String> {
        let is_untracked = |object: &&Object| {
            let key = object.layout.extent().start;
            let earlier = WatchList::lock().0.get(&key).map(|it| it.earlier_threads.clone());
            object.imports().iter().any(|(name, _)| match *name {
                "pthread_create" => earlier.as_ref().is_none_or(NewThreads::may_be_running),
                "timer_create" | "mq_notify" => true,
                _ => matches!(elf::hazard_of_import(name), Some(Hazard::UntrackedThreads(_))),
            })
        };
        let name = self.with_threads().find(is_untracked)?.file_name();
        Some(format!("it uses {name}, whose threads cannot be tracked and may run its code"))
    }

    /// The addresses in `extent` that the linked libraries keep in their static variables. The
    /// result is empty if the dynamic loader itself has bound one of those variables to such an
    /// address, because that pointer can never be withdrawn.
    pub(super) fn registered_pointers(&self, extent: &Range<usize>) -> Vec<usize> {
        let mut registered = Vec::new();
        for object in &self.0 {
            for (word, target) in object.pointers_into(extent) {
                if object.is_bound(word) {
                    return Vec::new();
                }
                registered.push(target);
            }
        }
        registered
    }

    /// Names a library that has a pointer into `extent` in a static variable, if there is one.
    /// Pointers to the addresses in `excused` do not count.
    pub(super) fn pointer_into(&self, extent: &Range<usize>, excused: &[usize]) -> Option<String> {
        let has_one = |object: &&Object| {
            object.pointers_into(extent).iter().any(|(_, it)| !excused.contains(it))
        };
        let name = self.0.iter().find(has_one)?.file_name();
        Some(format!("{name} still has a pointer into it, such as a callback"))
    }
}

/// The names of the watched libraries among `keys` that have threads running, each with its number
/// of threads. `waiter` is woken when the last thread of one of those libraries ends.
pub(super) fn running_threads(keys: &[usize], waiter: Option<&Arc<Image>>) -> Vec<(String, usize)> {
    let mut list = WatchList::lock();
    let busy = list.0.iter_mut().filter(|(key, it)| keys.contains(key) && it.threads > 0);
    let report = |(_, watched): (_, &mut Watched)| {
        if let Some(waiter) = waiter.map(Arc::downgrade)
            && !watched.waiting.iter().any(|other| other.ptr_eq(&waiter))
        {
            watched.waiting.push(waiter);
        }
        (watched.name.clone(), watched.threads)
    };
    busy.map(report).collect()
}
