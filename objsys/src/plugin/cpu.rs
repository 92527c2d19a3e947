//! Where a thread runs. Only a host asks the operating system; a plugin asks its host.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use generations::__private::CpuWord;

use crate::plugin::abi::table::Table;
use crate::plugin::boundary::link;
use crate::shortcut;

/// The name of the host's extension. `objsys.h` declares it for C.
pub const NAME: &str = "objsys.cpus";

/// The host's extension that numbers CPUs.
#[repr(C)]
pub struct Cpus {
    pub size: usize,
    /// The CPU that this thread was on a moment ago.
    pub current: extern "C" fn() -> u32,
    /// One more than the highest number that a CPU of this machine can have.
    pub possible: extern "C" fn() -> u32,
    /// Where each thread's `struct rseq` is from its thread pointer, or 0 if it has none.
    pub rseq_offset: extern "C" fn() -> i32,
}

// SAFETY: it is `repr(C)`, and begins with its size. All of its fields are required.
unsafe impl Table for Cpus {
    const REQUIRED: usize = 4 * size_of::<usize>();
}

/// Tells which CPU the calling thread was on a moment ago. A wrong number would cost only speed.
#[derive(Clone, Copy)]
pub struct Reader(Option<CpuWord>);

impl Reader {
    pub fn new() -> Self {
        // SAFETY: it is 0, or else the host has vouched for it.
        Self(unsafe { CpuWord::from_offset((cpus().rseq_offset)()) })
    }

    /// The CPU's number, if it can be read without a function call.
    #[inline(always)]
    pub fn at_hand(self) -> Option<usize> {
        self.0.map(CpuWord::read)
    }

    #[inline]
    pub fn read(self) -> usize {
        self.at_hand().unwrap_or_else(|| (cpus().current)() as usize)
    }
}

/// How many CPUs the machine can have.
pub fn possible() -> u32 {
    (cpus().possible)()
}

#[inline]
fn cpus() -> &'static Cpus {
    static FOUND: OnceLock<Cpus> = OnceLock::new();
    // SAFETY: this is the name of that table.
    let find = || unsafe { link::extension(NAME) }.unwrap_or(BY_THREAD);
    shortcut::CPUS.unwrap_or_else(|| FOUND.get_or_init(find))
}

/// The fallback for an older host, or for no host. Each thread is given the next number in turn,
/// and keeps it as if it stayed on one CPU.
const BY_THREAD: Cpus = Cpus {
    size: size_of::<Cpus>(),
    current: number_of_thread,
    possible: assumed_cpus,
    rseq_offset: no_offset,
};

extern "C" fn no_offset() -> i32 {
    0
}

extern "C" fn number_of_thread() -> u32 {
    static THREADS: AtomicU32 = AtomicU32::new(0);
    thread_local! {
        /// It has no destructor, so it does not delay an unload.
        static NUMBER: Cell<Option<u32>> = const { Cell::new(None) };
    }
    NUMBER.get().unwrap_or_else(|| {
        let number = THREADS.fetch_add(1, Relaxed) % assumed_cpus();
        NUMBER.set(Some(number));
        number
    })
}

/// A plugin does not call the operating system, so it assumes a machine of ordinary size.
extern "C" fn assumed_cpus() -> u32 {
    16
}

#[test]
fn without_a_host_each_thread_keeps_one_number_and_all_are_used() {
    let numbers = (0..assumed_cpus()).map(|_| {
        let ask_twice = || [(BY_THREAD.current)(), (BY_THREAD.current)()];
        std::thread::spawn(ask_twice).join().unwrap()
    });
    let expected = (0..assumed_cpus()).map(|number| [number; 2]);
    assert_eq!(Vec::from_iter(numbers), Vec::from_iter(expected));
}
