//! Restartable sequences on x86-64, in the area that glibc 2.35 and later registers per thread.

use std::arch::asm;
use std::ffi::{CStr, c_uint, c_void};
use std::num::NonZeroI32;
use std::sync::atomic::AtomicPtr;

/// Offsets of two fields of the kernel's `struct rseq`.
const CPU_ID: usize = 4;
const RSEQ_CS: usize = 8;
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

/// Where each thread's `struct rseq` is, from its thread pointer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rseq(NonZeroI32);

impl Rseq {
    /// Looks the symbols up at run time, so that the program also starts on an older libc.
    pub(crate) fn find() -> Option<Self> {
        fn symbol<T>(name: &CStr) -> *const T {
            // SAFETY: the name is a C string.
            unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) }.cast()
        }
        let (size, offset) = (symbol::<c_uint>(c"__rseq_size"), symbol::<isize>(c"__rseq_offset"));
        // SAFETY: glibc declares these two constants with these types.
        match unsafe { (size.as_ref(), offset.as_ref()) } {
            (Some(&size), Some(&offset)) if size as usize >= RSEQ_CS + 8 => {
                NonZeroI32::new(offset.try_into().ok()?).map(Self)
            }
            _ => None,
        }
    }

    /// Whether sequences may be run.
    ///
    /// The kernel reads a thread's last descriptor long after the sequence, and kills the process
    /// if it is gone. Only the main program is sure to stay mapped.
    pub(crate) fn can_count(self) -> bool {
        fn image_of(address: *const c_void) -> Option<*mut c_void> {
            // SAFETY: all zeroes is a valid `Dl_info`; `dladdr` does not dereference `address`.
            unsafe {
                let mut info = std::mem::zeroed();
                (libc::dladdr(address, &mut info) != 0).then_some(info.dli_fbase)
            }
        }
        static HERE: u8 = 0;
        // SAFETY: `getauxval` has no preconditions.
        let main = image_of(unsafe { libc::getauxval(libc::AT_PHDR) } as *const c_void);
        main.is_some() && main == image_of((&raw const HERE).cast())
    }

    /// This thread's CPU, or a number above `i32::MAX` if the thread is not registered.
    #[inline(always)]
    pub(crate) fn cpu(self) -> usize {
        let cpu;
        // SAFETY: reads this thread's rseq area, which lasts as long as the thread.
        unsafe {
            asm!(
                "mov {cpu:e}, dword ptr fs:[{area} + {CPU_ID}]",
                cpu = lateout(reg) cpu,
                area = in(reg) self.0.get() as isize,
                CPU_ID = const CPU_ID,
                options(nostack, readonly, preserves_flags),
            );
        }
        cpu
    }

    /// Takes this CPU's record from `table`, adds one to its counter at offset `LOCAL` with no
    /// lock prefix, and returns it. If the kernel interrupts that, or the thread has no CPU
    /// number below `len`, adds to the counter at `SHARED` of some record instead, atomically.
    ///
    /// It never retries, so a debugger can step through it. The compiler moves no access across it.
    ///
    /// # Safety
    ///
    /// [`can_count`](Self::can_count) holds. `table` has `len` entries, at least one, pointing to
    /// records with an `AtomicU64` at both offsets. A record is listed for one CPU only, and
    /// nothing else writes its `LOCAL` counter.
    #[inline(always)]
    pub(crate) unsafe fn count_in<T, const LOCAL: usize, const SHARED: usize>(
        self,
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
                area = in(reg) self.0.get() as isize,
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

    /// Adds one to the record's counter at offset `LOCAL`, with no lock prefix, if the thread is
    /// on the CPU named at offset `OWNER`. Otherwise, or if the kernel interrupts the attempt,
    /// does nothing and returns `false`. The compiler moves no access across it.
    ///
    /// # Safety
    ///
    /// [`can_count`](Self::can_count) holds. The record has an `AtomicU64` at `LOCAL` that nothing
    /// else writes, and an `AtomicU32` at `OWNER` that only ever holds one CPU's number, or
    /// numbers up to `i32::MAX` that no CPU has.
    #[inline(always)]
    pub(crate) unsafe fn count_if_owner<T, const LOCAL: usize, const OWNER: usize>(
        self,
        record: &T,
    ) -> bool {
        // SAFETY: as in `count_in`.
        unsafe {
            asm!(
                begin_sequence!(),
                "cmp {cpu:e}, dword ptr [{record} + {OWNER}]",
                "jne {failed}",
                "inc qword ptr [{record} + {LOCAL}]",
                on_abort!(),
                "jmp {failed}",
                ".popsection",
                area = in(reg) self.0.get() as isize,
                record = in(reg) record,
                cpu = out(reg) _,
                failed = label { return false },
                LOCAL = const LOCAL,
                OWNER = const OWNER,
                CPU_ID = const CPU_ID,
                RSEQ_CS = const RSEQ_CS,
                SIGNATURE = const SIGNATURE,
                options(nostack),
            );
        }
        true
    }
}
