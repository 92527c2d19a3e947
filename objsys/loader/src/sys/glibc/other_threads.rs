//! The threads that appear during a load, which a dependency's constructors may have started.

use std::collections::BTreeSet;
use std::ffi::{CStr, CString};
use std::path::Path;
use std::{fs, io};

use super::{dl, linked, process};

/// The libraries and threads that the process had before a load.
#[derive(Clone)]
pub(super) struct Before {
    pub(super) objects: Vec<CString>,
    threads: Option<BTreeSet<u32>>,
}

impl Before {
    pub(super) fn now() -> Self {
        Self { objects: dl::names(), threads: threads() }
    }

    /// `None` if the threads cannot be listed.
    pub(super) fn new_threads(&self) -> Option<NewThreads> {
        let numbers = threads()?.difference(self.threads.as_ref()?).copied().collect();
        Some(NewThreads { numbers, earlier_objects: self.objects.clone() })
    }
}

/// The threads that appeared during a load.
#[derive(Clone)]
pub(super) struct NewThreads {
    numbers: Vec<u32>,
    earlier_objects: Vec<CString>,
}

impl NewThreads {
    /// Whether any thread that the loaded libraries may have started is still running, apart from
    /// the calling thread.
    pub(super) fn may_be_running(&self) -> bool {
        let is_unrelated = |number| {
            let object = first_function(number).and_then(dl::name_at);
            object.is_some_and(|name| self.earlier_objects.contains(&name))
        };
        let is_running = |number| threads().is_none_or(|all| all.contains(&number));
        // `is_running` is tested last, so that a thread which ends during these tests is not
        // mistaken for a library's thread.
        self.numbers
            .iter()
            .any(|&it| Some(it) != own_number() && !is_unrelated(it) && is_running(it))
    }
}

fn number(path: &Path) -> Option<u32> {
    path.file_name()?.to_str()?.parse().ok()
}

/// The numbers of the process's threads, as /proc gives them.
fn threads() -> Option<BTreeSet<u32>> {
    let number = |entry: io::Result<fs::DirEntry>| number(&entry.ok()?.path());
    fs::read_dir("/proc/self/task").ok()?.map(number).collect()
}

fn own_number() -> Option<u32> {
    number(&fs::read_link("/proc/thread-self").ok()?)
}

/// The address of the function that a thread was started with, if that can be found out.
///
/// glibc keeps that address in its record of the thread, and since version 2.34 it exports the
/// field's offset for debuggers. The record itself is found through the head of the thread's list
/// of robust mutexes, which is part of the record, and whose address the kernel can report.
fn first_function(thread: u32) -> Option<usize> {
    let head = |thread: u32| {
        let (mut head, mut size) = (0_usize, 0_usize);
        // SAFETY: the call writes one word to each of the two.
        let status = unsafe {
            libc::syscall(libc::SYS_get_robust_list, thread, &raw mut head, &raw mut size)
        };
        (status == 0 && head != 0).then_some(head)
    };
    // SAFETY: neither call has preconditions.
    let (own_id, own_record) =
        unsafe { (libc::syscall(libc::SYS_gettid), libc::pthread_self() as usize) };
    // Give up in two cases. /proc may belong to another PID namespace, and so have other thread
    // numbers. And a sanitizer or a profiler that wraps `pthread_create` starts every thread with a
    // function of its own.
    if i64::from(own_number()?) != own_id
        || !linked::is_c_runtime(&dl::provider(c"pthread_create")?)
    {
        return None;
    }
    let record = head(thread)?.wrapping_sub(head(0)?).wrapping_add(own_record);
    let field = |name: &CStr| {
        // SAFETY: each of these symbols is a field's size, count and offset.
        let [_, _, offset] = unsafe { dl::global(name)?.cast::<[u32; 3]>().read() };
        let mut word = [0];
        (process::try_read_memory(record.wrapping_add(offset as usize), &mut word)? == 1)
            .then_some(word[0])
    };
    let function = field(c"_thread_db_pthread_start_routine")?;
    // Check the thread id in the record, to be sure that this really is the thread's record.
    field(c"_thread_db_pthread_tid")?
        .to_ne_bytes()
        .starts_with(&thread.to_ne_bytes())
        .then_some(function)
}
