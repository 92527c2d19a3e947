//! The restartable sequences for aarch64.
//!
//! On this processor, stores to different addresses can become visible in any order, but stores to
//! one address cannot. So an exit subtracts from the same counter that its entry added to, and
//! needs no fence. `model/tuned.pml` shows what goes wrong with two counters.

use std::arch::asm;
use std::sync::atomic::AtomicPtr;

use super::{CPU_ID, RSEQ_CS, Rseq};

/// What glibc registers as the instruction that precedes every abort address. It is a `brk`.
const SIGNATURE: u32 = 0xd428_bc00;

/// Begins a sequence. From label 3 up to label 4, a thread that is preempted, migrated or
/// signalled resumes at label 5.
macro_rules! begin_sequence {
    () => {
        // A `struct rseq_cs`. The `?` puts it in the function's section group, if there is one.
        //
        // No load or store may directly follow the `adrp`. If one did, the linker's workaround for
        // Cortex-A53 erratum 843419 could move an instruction of the sequence to a stub outside it.
        r#".pushsection .data.rel.ro.generations_rseq, "aw?", @progbits
        .balign 32
        2: .long 0, 0
        .quad 3f, 4f - 3f, 5f
        .popsection
        mrs {area}, tpidr_el0
        add {area}, {area}, {offset:w}, sxtw
        adrp {cpu}, 2b
        add {cpu}, {cpu}, :lo12:2b
        str {cpu}, [{area}, #{RSEQ_CS}]
        3: ldr {cpu:w}, [{area}, #{CPU_ID}]"#
    };
}

/// Ends a sequence, and begins its abort handler out of line, which must end with `.previous`.
macro_rules! on_abort {
    () => {
        // A conditional branch reaches only 1 MiB, so the handler stays in the function's section.
        "4:
        .subsection 1
        .inst {SIGNATURE}
        5:"
    };
}

#[inline(always)]
pub(super) fn forget_sequence(rseq: Rseq) {
    // SAFETY: writes to this thread's rseq area, outside any sequence.
    unsafe {
        asm!(
            "mrs {area}, tpidr_el0",
            "add {area}, {area}, {offset:w}, sxtw",
            "str xzr, [{area}, #{RSEQ_CS}]",
            area = out(reg) _,
            offset = in(reg) rseq.0.get(),
            RSEQ_CS = const RSEQ_CS,
            options(nostack, preserves_flags),
        );
    }
}

#[inline(always)]
pub(super) fn cpu(rseq: Rseq) -> usize {
    let cpu;
    // SAFETY: reads this thread's rseq area, which lasts as long as the thread.
    unsafe {
        asm!(
            "mrs {cpu}, tpidr_el0",
            "add {cpu}, {cpu}, {offset:w}, sxtw",
            "ldr {cpu:w}, [{cpu}, #{CPU_ID}]",
            cpu = out(reg) cpu,
            offset = in(reg) rseq.0.get(),
            CPU_ID = const CPU_ID,
            options(nostack, readonly, preserves_flags),
        );
    }
    cpu
}

/// # Safety
///
/// As for [`Rseq::count_in`].
#[inline(always)]
pub(super) unsafe fn count_in<T, const LOCAL: usize, const SHARED: usize>(
    rseq: Rseq,
    table: *const AtomicPtr<T>,
    len: u32,
) -> *const T {
    let record;
    // SAFETY: the `str` ends the sequence, so it runs only if nothing else has run on this CPU
    // since the `ldr`. It is aligned, and so atomic for those who load the counter.
    unsafe {
        asm!(
            begin_sequence!(),
            "cmp {cpu:w}, {len:w}",
            "b.hs 5f",
            "ldr {record}, [{table}, {cpu}, lsl #3]",
            "ldr {count}, [{record}, #{LOCAL}]",
            "add {count}, {count}, #1",
            "str {count}, [{record}, #{LOCAL}]",
            on_abort!(),
            "ldr {cpu:w}, [{area}, #{CPU_ID}]",
            "cmp {cpu:w}, {len:w}",
            "csel {cpu:w}, {cpu:w}, wzr, lo",
            "ldr {record}, [{table}, {cpu}, lsl #3]",
            "add {area}, {record}, #{SHARED}",
            "6: ldxr {count}, [{area}]",
            "add {count}, {count}, #1",
            "stxr {cpu:w}, {count}, [{area}]",
            "cbnz {cpu:w}, 6b",
            // The exit may be a plain store to the other counter, and must not be seen first.
            // This pairs with the Acquire on `local_entries` in `Generation::open_guards`.
            "dmb ish",
            "b 4b",
            ".previous",
            offset = in(reg) rseq.0.get(),
            table = in(reg) table,
            len = in(reg) len,
            area = out(reg) _,
            cpu = out(reg) _,
            count = out(reg) _,
            record = out(reg) record,
            LOCAL = const LOCAL,
            SHARED = const SHARED,
            CPU_ID = const CPU_ID,
            RSEQ_CS = const RSEQ_CS,
            SIGNATURE = const SIGNATURE,
            options(nostack),
        );
    }
    record
}

/// # Safety
///
/// As for [`Rseq::count_out`].
#[inline(always)]
pub(super) unsafe fn count_out<T, const ENTRIES: usize, const EXITS: usize, const OWNER: usize>(
    rseq: Rseq,
    record: &T,
) -> bool {
    // SAFETY: as in `count_in`.
    unsafe {
        asm!(
            begin_sequence!(),
            "ldr {area:w}, [{record}, #{OWNER}]",
            "cmp {cpu:w}, {area:w}",
            "b.ne 5f",
            "ldr {cpu}, [{record}, #{ENTRIES}]",
            "sub {cpu}, {cpu}, #1",
            "str {cpu}, [{record}, #{ENTRIES}]",
            on_abort!(),
            "b {failed}",
            ".previous",
            offset = in(reg) rseq.0.get(),
            record = in(reg) record,
            area = out(reg) _,
            cpu = out(reg) _,
            failed = label { return false },
            ENTRIES = const ENTRIES,
            OWNER = const OWNER,
            CPU_ID = const CPU_ID,
            RSEQ_CS = const RSEQ_CS,
            SIGNATURE = const SIGNATURE,
            options(nostack),
        );
    }
    true
}
