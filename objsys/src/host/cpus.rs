//! The ABI extension that tells plugins, and the host's own clustered objects, which CPU a thread
//! is running on.

use std::sync::OnceLock;

use generations::__private::{CpuWord, current_cpu, possible_cpus};

use crate::plugin::cpu::Cpus;

pub static TABLE: Cpus = Cpus { size: size_of::<Cpus>(), current, possible, rseq_offset };

extern "C" fn current() -> u32 {
    current_cpu() as u32
}

extern "C" fn possible() -> u32 {
    // The count is cached, because counting the CPUs reads a file.
    static POSSIBLE: OnceLock<u32> = OnceLock::new();
    *POSSIBLE.get_or_init(|| possible_cpus() as u32)
}

extern "C" fn rseq_offset() -> i32 {
    static OFFSET: OnceLock<i32> = OnceLock::new();
    *OFFSET.get_or_init(|| CpuWord::find().map_or(0, CpuWord::offset))
}
