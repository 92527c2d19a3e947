//! Everything that differs between operating systems. Nothing above this module names one.
//!
//! Each system has a folder, which is chosen here and provides the items that are imported below. A
//! system that lacks a feature uses the matching `no_*.rs` file instead. The portable path needs
//! only CPU numbers, a clock and thread ids, and it is correct even if the CPU numbers are wrong.
//!
//! `--cfg objsys_plain` makes Linux use the folder for other Unix systems, to test it.

#[cfg(unix)]
mod posix;

#[cfg_attr(all(target_os = "linux", not(objsys_plain)), path = "linux/mod.rs")]
#[cfg_attr(all(unix, any(not(target_os = "linux"), objsys_plain)), path = "unix/mod.rs")]
#[cfg_attr(windows, path = "windows/mod.rs")]
mod system;

#[cfg(not(any(unix, windows)))]
compile_error!("generations supports only Unix systems and Windows");

#[cfg(not(loom))]
pub use system::current_cpu;
pub(crate) use system::tuned::{
    Rseq, barrier_on_every_cpu, in_main_program, pin_library, register_barrier,
};
pub(crate) use system::{now, priority, thread_id};

/// The most CPUs that a domain keeps counters for. Linux cannot be built for more.
pub(crate) const MAX_CPUS: usize = 8192;

/// One more than the highest CPU number that this machine can have, gaps included.
///
/// A wrong answer costs only speed: CPUs with higher numbers share counters, and update them
/// atomically.
pub fn possible_cpus() -> usize {
    system::possible_cpus().clamp(1, MAX_CPUS)
}

#[cfg(loom)]
loom::thread_local!(pub(crate) static MODEL_CPU: std::cell::Cell<usize> = 0.into());

/// The CPU that the model has put this thread on.
#[cfg(loom)]
pub fn current_cpu() -> usize {
    MODEL_CPU.with(std::cell::Cell::get)
}

/// Remembers the process in which it was made, so that a forked child can tell that it is a child.
#[derive(Clone, Copy, Debug)]
pub struct Process {
    forks: u32,
}

impl Process {
    /// The calling process.
    pub fn current() -> Self {
        system::count_forks();
        Self { forks: system::forks() }
    }

    /// Whether the caller runs in a child of this process.
    #[inline]
    pub fn forked(self) -> bool {
        self.forks != system::forks()
    }
}
