//! The restartable sequences for x86-64.
//!
//! On this processor, stores become visible in order. So entries and exits can have separate
//! counters, and an exit's store does not have to wait for its entry's store.

use std::arch::asm;
use std::sync::atomic::AtomicPtr;

use super::{CPU_ID, RSEQ_CS, Rseq};

/// What glibc registers as the four bytes that precede every abort address.
const SIGNATURE: u32 = 0x5305_3053;

/// Begins a sequence. From label 3 up to label 4, a thread that is preempted, migrated or
/// signalled resumes at label 5.
macro_rules! begin_sequence {
    () => {
        // A `struct rseq_cs`. The `?` puts it in the function's section group, if there is one.
        r#".pushsection .data.rel.ro.generations_rseq, "aw?", @progbits
        .balign 32
        2: .long 0, 0
        .quad 3f, 4f - 3f, 5f
        .popsection
        lea {cpu}, [rip + 2b]
        mov qword ptr fs:[{area} + {RSEQ_CS}], {cpu}
        3: mov {cpu:e}, dword ptr fs:[{area} + {CPU_ID}]"#
    };
}

/// Ends a sequence, and begins its abort handler out of line, which must end with `.popsection`.
macro_rules! on_abort {
    () => {
        // With the three bytes before it, the signature disassembles as one `ud1`.
        r#"4:
        .pushsection .text.unlikely.generations_rseq, "ax?", @progbits
        .byte 0x0f, 0xb9, 0x3d
        .long {SIGNATURE}
        5:"#
    };
}

#[inline(always)]
pub(super) fn forget_sequence(rseq: Rseq) {
    // SAFETY: writes to this thread's rseq area, outside any sequence.
    unsafe {
        asm!(
            "mov qword ptr fs:[{area} + {RSEQ_CS}], 0",
            area = in(reg) rseq.0.get() as isize,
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
            "mov {cpu:e}, dword ptr fs:[{area} + {CPU_ID}]",
            cpu = lateout(reg) cpu,
            area = in(reg) rseq.0.get() as isize,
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
    // SAFETY: the plain `inc` ends the sequence, so it runs on the CPU that was read or not at
    // all, and has no concurrent writer. Its aligned store is atomic for those who load it.
    unsafe {
        asm!(
            begin_sequence!(),
            "cmp {cpu:e}, {len:e}",
            "jae 5f",
            "mov {record}, qword ptr [{table} + 8 * {cpu}]",
            "inc qword ptr [{record} + {LOCAL}]",
            on_abort!(),
            "mov {cpu:e}, dword ptr fs:[{area} + {CPU_ID}]",
            "xor {record:e}, {record:e}",
            "cmp {cpu:e}, {len:e}",
            "cmovae {cpu:e}, {record:e}",
            "mov {record}, qword ptr [{table} + 8 * {cpu}]",
            "lock inc qword ptr [{record} + {SHARED}]",
            "jmp 4b",
            ".popsection",
            area = in(reg) rseq.0.get() as isize,
            table = in(reg) table,
            len = in(reg) len,
            cpu = out(reg) _,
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
            "cmp {cpu:e}, dword ptr [{record} + {OWNER}]",
            "jne {failed}",
            "inc qword ptr [{record} + {EXITS}]",
            on_abort!(),
            "jmp {failed}",
            ".popsection",
            area = in(reg) rseq.0.get() as isize,
            record = in(reg) record,
            cpu = out(reg) _,
            failed = label { return false },
            EXITS = const EXITS,
            OWNER = const OWNER,
            CPU_ID = const CPU_ID,
            RSEQ_CS = const RSEQ_CS,
            SIGNATURE = const SIGNATURE,
            options(nostack),
        );
    }
    true
}
