//! The order of retirement, with each interleaving forced by a library that stops at its events.

use std::ffi::CString;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Barrier, Mutex};
use std::thread::JoinHandle;

use super::*;
use crate::image::Image;
use crate::sys::Tracking;
use crate::sys::glibc::dl;
use crate::{Hold, HoldKind, Holder};

pub(super) const STOP: isize = 1;
pub(super) const CLEANUP: isize = 2;
/// An event from this number up waits for `Subject::resume`.
const PAUSE: isize = 1000;

#[repr(C)]
struct Listener {
    event: extern "C" fn(&Listener, isize),
    events: Sender<(isize, thread::ThreadId)>,
    resume: Mutex<Receiver<()>>,
}

extern "C" fn on_event(listener: &Listener, event: isize) {
    let _ = listener.events.send((event, thread::current().id()));
    if event >= PAUSE {
        let _ = listener.resume.lock().unwrap().recv_timeout(TIMEOUT);
    }
}

/// `lifecycle.c`, loaded, and what it reports.
pub(super) struct Subject {
    name: &'static str,
    status: LibraryStatus,
    events: Receiver<(isize, thread::ThreadId)>,
    resume: Sender<()>,
    _listener: Arc<Listener>,
}

impl Subject {
    pub(super) fn load(name: &'static str) -> (Library, Self) {
        Self::load_with(name, LoadOptions::default())
    }

    fn load_with(name: &'static str, options: LoadOptions) -> (Library, Self) {
        let library =
            try_load(&Workshop::new().build(name, include_str!("lifecycle.c"), &[]), options)
                .unwrap();
        let ((sender, events), (resume, receiver)) = (mpsc::channel(), mpsc::channel());
        let listener =
            Arc::new(Listener { event: on_event, events: sender, resume: Mutex::new(receiver) });
        function(&library, c"listen_with")(Arc::as_ptr(&listener) as isize);
        let hook = |event| {
            let listener = listener.clone();
            move || on_event(&listener, event)
        };
        library.set_hooks(hook(STOP), hook(CLEANUP));
        let status = library.status();
        (library, Self { name, status, events, resume, _listener: listener })
    }

    #[track_caller]
    pub(super) fn expect(&self, events: &[isize]) {
        for &event in events {
            assert_eq!(self.events.recv_timeout(TIMEOUT).unwrap().0, event);
        }
    }

    fn resume(&self) {
        self.resume.send(()).unwrap();
    }

    /// Checks that retirement gets no further. The pause only gives a broken loader time to fail,
    /// so a slow machine cannot fail a correct one.
    #[track_caller]
    pub(super) fn expect_held_by(&self, holders: &[Holder]) {
        await_state(&self.status, State::Retired(holders.to_vec()));
        assert!(self.events.recv_timeout(Duration::from_millis(50)).is_err());
        assert!(is_mapped(self.name));
    }

    #[track_caller]
    pub(super) fn expect_unmapped(&self) {
        await_state(&self.status, State::Unmapped);
        assert!(!is_mapped(self.name));
        assert!(self.events.try_recv().is_err());
    }
}

/// A host thread that has called into a library, and lives on until it is told to end.
struct Visitor(Arc<Barrier>, JoinHandle<()>);

impl Visitor {
    fn new(library: &Library, calls: &[(&CStr, isize)]) -> Self {
        let calls: Vec<_> =
            calls.iter().map(|&(name, event)| (function(library, name), event)).collect();
        let barrier = Arc::new(Barrier::new(2));
        let shared = barrier.clone();
        let thread = thread::spawn(move || {
            calls.iter().for_each(|(function, event)| assert_eq!(function(*event), 0));
            shared.wait();
            shared.wait();
        });
        barrier.wait();
        Self(barrier, thread)
    }

    fn end(self) -> JoinHandle<()> {
        self.0.wait();
        self.1
    }
}

#[test]
fn each_step_waits_for_its_holders() {
    let (library, subject) = Subject::load("steps.so");
    let address = library.symbol(c"set_key").unwrap().as_ptr();
    let (object, explicit) =
        (Hold::at(address, HoldKind::Object), Hold::at(address, HoldKind::Explicit));
    function(&library, c"start_thread")(PAUSE);
    subject.expect(&[PAUSE]);
    let (unmapped, told) = mpsc::channel();
    subject.status.on_unmapped(move || unmapped.send(()).unwrap());

    drop(library.clone());
    assert_eq!(subject.status.state(), State::InUse);
    drop(library);
    assert_ne!(subject.status.state(), State::InUse);
    subject.expect_held_by(&[Holder::Objects(1), Holder::Holds(1), Holder::Threads(1)]);
    drop(object);
    let (event, thread) = subject.events.recv_timeout(TIMEOUT).unwrap();
    assert_eq!(event, STOP);
    assert_ne!(thread, thread::current().id());
    drop(explicit);
    subject.expect_held_by(&[Holder::Threads(1)]);
    subject.resume();
    subject.expect(&[CLEANUP]);
    told.recv_timeout(TIMEOUT).unwrap();
    subject.expect_unmapped();
}

#[test]
fn only_a_librarys_own_addresses_can_be_held() {
    let (_library, _subject) = Subject::load("addresses.so");
    assert!(Hold::at(on_event as *const _, HoldKind::Object).is_none());
    assert!(Hold::at(std::ptr::null(), HoldKind::Object).is_none());
}

#[test]
fn a_hold_can_last_until_its_thread_ends() {
    let (library, subject) = Subject::load("until.so");
    let held = Hold::at(library.symbol(c"set_key").unwrap().as_ptr(), HoldKind::Explicit).unwrap();
    let (end, ended) = mpsc::channel::<()>();
    thread::spawn(move || {
        held.release_at_thread_exit();
        ended.recv()
    });
    drop(library);
    subject.expect(&[STOP]);
    subject.expect_held_by(&[Holder::Holds(1)]);
    drop(end);
    subject.expect(&[CLEANUP]);
    subject.expect_unmapped();
}

#[test]
fn a_worker_destroys_what_live_threads_left() {
    let (library, subject) = Subject::load("left.so");
    let calls = [
        (c"set_key", 9),
        (c"set_key", 11),
        (c"set_variable", 10),
        (c"set_c11_key", 9),
        (c"set_c11_key", 0),
    ];
    let visitor = Visitor::new(&library, &calls);
    drop(library);
    subject.expect(&[STOP, CLEANUP, 10, 11]);
    subject.expect_unmapped();
    visitor.end().join().unwrap();
    subject.expect_unmapped();
}

#[test]
fn a_thread_that_ends_first_destroys_its_own() {
    let (library, subject) = Subject::load("own.so");
    let calls = [(c"set_c11_key", 11), (c"set_variable", 10), (c"set_stubborn_key", 12)];
    Visitor::new(&library, &calls).end().join().unwrap();
    subject.expect(&[10, 11, 12, 12, 12, 12]);
    drop(library);
    subject.expect(&[STOP, CLEANUP]);
    subject.expect_unmapped();
}

#[test]
fn a_key_that_sets_itself_again_does_not_stall_retirement() {
    let (library, subject) = Subject::load("stubborn.so");
    function(&library, c"set_stubborn_key")(12);
    drop(library);
    subject.expect(&[STOP, CLEANUP, 12, 12, 12, 12, 12]);
    subject.expect_unmapped();
}

#[test]
fn a_destructor_on_an_ending_thread_keeps_the_code_mapped() {
    let (library, subject) = Subject::load("ending.so");
    let thread = Visitor::new(&library, &[(c"set_variable", PAUSE)]).end();
    subject.expect(&[PAUSE]);
    drop(library);
    subject.expect(&[STOP]);
    subject.expect_held_by(&[]);
    subject.resume();
    thread.join().unwrap();
    subject.expect(&[CLEANUP]);
    subject.expect_unmapped();
}

#[test]
fn a_thread_cannot_end_while_a_worker_uses_its_storage() {
    let (library, subject) = Subject::load("borrowed.so");
    let visitor = Visitor::new(&library, &[(c"set_variable", PAUSE)]);
    drop(library);
    subject.expect(&[STOP, CLEANUP, PAUSE]);
    let (thread, (joined, was_joined)) = (visitor.end(), mpsc::channel());
    thread::spawn(move || joined.send(thread.join().is_ok()));
    assert!(was_joined.recv_timeout(Duration::from_millis(100)).is_err());
    subject.resume();
    assert!(was_joined.recv_timeout(TIMEOUT).unwrap());
    subject.expect_unmapped();
}

#[test]
fn a_thread_started_by_a_destructor_is_waited_for() {
    let (library, subject) = Subject::load("late.so");
    function(&library, c"start_thread_at_end")(PAUSE);
    drop(library);
    subject.expect(&[STOP, CLEANUP, PAUSE]);
    subject.expect_held_by(&[Holder::Threads(1)]);
    subject.resume();
    subject.expect_unmapped();
}

#[test]
fn destructors_that_were_interrupted_go_on_with_fresh_thread_locals() {
    let (library, subject) = Subject::load("fresh.so");
    let visitors = [(c"start_thread_at_end", PAUSE), (c"set_variable", 10)]
        .map(|call| Visitor::new(&library, &[call]));
    let set_variable = function(&library, c"set_variable");
    library.set_hooks(move || _ = set_variable(20), || {});
    drop(library);
    // The worker ends and destroys its variable, though it is never idle for long.
    let (start, mut events) = (Instant::now(), Vec::new());
    while events.len() < 2 && start.elapsed() < TIMEOUT {
        crate::workers::run(|| {});
        let event = subject.events.recv_timeout(Duration::from_millis(10));
        events.extend(event.map(|(event, _)| event));
    }
    events.sort_unstable();
    assert_eq!(events, [20, PAUSE]);
    subject.resume();
    subject.expect(&[10]);
    subject.expect_unmapped();
    drop(visitors.map(Visitor::end));
}

#[test]
fn a_thread_started_by_a_constructor_is_tracked() {
    let source = "#include <pthread.h>\n#include <semaphore.h>
        static sem_t stop;
        static void *run(void *unused) { while (sem_wait(&stop)) {} return 0; }
        __attribute__((constructor)) static void start(void) {
            pthread_t thread; sem_init(&stop, 0, 0); pthread_create(&thread, 0, run, 0); pthread_detach(thread);
        }
        long finish(long unused) { return sem_post(&stop); }";
    let library = load(&Workshop::new().build("early.so", source, &[]));
    let finish = function(&library, c"finish");
    let caller = Hold::at(finish as *const _, HoldKind::Explicit);
    let status = retire(library);
    await_state(&status, State::Retired(vec![Holder::Holds(1), Holder::Threads(1)]));
    finish(0);
    drop(caller);
    await_state(&status, State::Unmapped);
}

#[test]
fn nothing_can_be_started_during_the_close() {
    let (library, subject) = Subject::load("closing.so");
    function(&library, c"misbehave_at_close")(0);
    drop(library);
    subject.expect(&[STOP, CLEANUP, crate::sys::glibc::thread::EAGAIN as isize]);
    subject.expect_unmapped();
}

#[test]
fn thread_bound_locals_wait_for_their_threads() {
    let options = LoadOptions::new().thread_bound_locals(true);
    let (library, subject) = Subject::load_with("bound.so", options);
    let visitor = Visitor::new(&library, &[(c"set_variable", 10)]);
    let set_variable = function(&library, c"set_variable");
    library.set_hooks(move || _ = set_variable(20), || {});
    drop(library);
    subject.expect(&[20]);
    subject.expect_held_by(&[Holder::ThreadLocals(1)]);
    let thread = visitor.end();
    assert_eq!(subject.events.recv_timeout(TIMEOUT), Ok((10, thread.thread().id())));
    subject.expect_unmapped();
}

#[test]
fn keys_are_deleted_whatever_their_destructor() {
    let shop = Workshop::new();
    let path = shop.build("keys.so", include_str!("lifecycle.c"), &[]);
    // Four times as many keys as a process can have.
    for _ in 0..64 {
        let library = load(&path);
        assert!((0..64).all(|_| function(&library, c"leak_key")(0) >= 0));
        await_state(&retire(library), State::Unmapped);
    }
}

#[test]
fn a_panicking_hook_does_not_stop_retirement() {
    let (library, subject) = Subject::load("panic.so");
    library.set_hooks(
        || std::panic::resume_unwind(Box::new(())),
        || std::panic::resume_unwind(Box::new(())),
    );
    drop(library);
    subject.expect_unmapped();
}

#[test]
fn a_library_that_the_dynamic_loader_keeps_is_reported() {
    let (library, subject) = Subject::load("kept.so");
    let address = library.symbol(c"set_key").unwrap().as_ptr();
    let name: CString = crate::image::find(address.addr()).unwrap().tracking.name.clone();
    dl::Handle::existing(&name).unwrap();
    drop(library);
    subject.expect(&[STOP, CLEANUP]);
    subject.expect_held_by(&[Holder::Permanent(
        "the dynamic loader kept it, as another library or a dlopen handle refers to it".into(),
    )]);
    assert!(Hold::at(address, HoldKind::Explicit).is_some());
}

#[test]
fn a_look_up_during_a_failing_load_leaves_no_stale_addresses() {
    // Stands for a library that was mapped, looked up and then dropped by the dynamic loader.
    let shop = Workshop::new();
    let name = CString::new(shop.build("stale.so", "int inside;", &[]).to_str().unwrap()).unwrap();
    // SAFETY: the library has no code.
    let handle = unsafe { dl::Handle::open(&name) }.unwrap();
    let inside = handle.symbol(c"inside").unwrap().addr().get();
    let image = Image::new(
        PathBuf::new(),
        Tracking { name, ..Tracking::default() },
        LoadOptions::default(),
        Box::new(|| {}),
    );
    assert!(image.extent().unwrap().contains(&inside));
    // SAFETY: neither is used again.
    unsafe { handle.close() };
    assert_eq!(image.extent(), None);
}

#[test]
fn a_user_can_keep_a_library_mapped() {
    let (library, subject) = Subject::load("wanted.so");
    library.keep_mapped("first");
    library.keep_mapped("second");
    drop(library);
    subject.expect(&[STOP, CLEANUP]);
    subject.expect_held_by(&[Holder::Permanent("first".into())]);
}
