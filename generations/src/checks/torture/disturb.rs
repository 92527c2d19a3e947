//! Signals and migrations for the torture test's readers, on Linux.

use std::cell::Cell;
use std::time::Duration;
use std::{ptr, thread};

use fastrand::Rng;

use super::actors::{Event, Torture};
use super::os;

pub(super) struct Reader {
    thread: libc::pid_t,
    cpus: Vec<usize>,
}

thread_local!(static READING_FOR: Cell<*const Torture> = const { Cell::new(ptr::null()) });

pub(super) fn can_cause(_: Event) -> bool {
    true
}

pub(super) fn runs_on_cpu_0() -> bool {
    !cfg!(objsys_plain) && os::allowed_cpus().contains(&0)
}

/// Lets signal handlers on this thread use `torture` while `read` runs.
pub(super) fn as_reader(torture: &Torture, read: impl FnOnce(Reader)) {
    READING_FOR.set(torture);
    read(Reader { thread: os::thread_id(), cpus: os::allowed_cpus() });
    READING_FOR.set(ptr::null());
}

/// Signals every reader, and sometimes moves one to another CPU.
pub(super) fn once(torture: &Torture, random: &mut Rng, readers: &[Reader]) {
    extern "C" fn handler(_: libc::c_int) {
        // SAFETY: a reader clears the pointer before its torture ends.
        if let Some(torture) = unsafe { READING_FOR.get().as_ref() } {
            torture.read_in_handler();
        }
    }
    readers.iter().for_each(|reader| os::interrupt(reader.thread, handler));
    if random.u32(..4) == 0 {
        let Reader { thread, cpus } = &readers[random.usize(..readers.len())];
        os::pin(*thread, cpus[random.usize(..cpus.len())]);
        torture.count(Event::Migration);
    }
    thread::sleep(Duration::from_micros(random.u64(..100)));
}
