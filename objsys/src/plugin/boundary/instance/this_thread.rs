//! Which thread is calling, and which locks it is inside. Neither needs a thread-local destructor,
//! so neither delays an unload.

use std::cell::Cell;
use std::ptr;

use super::lock::{Lock, Mode};

thread_local! {
    static INNERMOST: Cell<*const Frame> = const { Cell::new(ptr::null()) };
}

/// A non-zero multiple of four that no other live thread has.
#[inline(always)]
pub fn id() -> usize {
    cfg_select! {
        // A shared library reaches its thread-locals through a function call, which would make
        // locking a fifth slower.
        all(target_arch = "x86_64", target_pointer_width = "64", target_os = "linux", not(miri)) => {
            let pointer;
            // SAFETY: the ELF ABI keeps the address of the thread's control block in the first
            // word of that block, where it never changes.
            unsafe {
                std::arch::asm!(
                    "mov {}, qword ptr fs:[0]",
                    out(reg) pointer,
                    options(nostack, readonly, preserves_flags),
                );
            }
            pointer
        }
        _ => {
            INNERMOST.with(|innermost| ptr::from_ref(innermost).addr())
        }
    }
}

/// One entry in the list of the locks under which this thread is running code.
pub struct Frame {
    lock: *const Lock,
    mode: Mode,
    outer: *const Frame,
}

impl Frame {
    /// Runs `work`. Meanwhile [`find`](Self::find) reports that this thread has `lock`.
    #[inline]
    pub fn run<R>(lock: &Lock, mode: Mode, work: impl FnOnce() -> R) -> R {
        let frame = Self { lock, mode, outer: INNERMOST.get() };
        INNERMOST.set(&frame);
        work()
    }

    /// The mode in which this thread has `lock`, if one of its frames records that lock.
    pub fn find(lock: &Lock) -> Option<Mode> {
        let mut next = INNERMOST.get();
        // SAFETY: a frame is in the list only while `run` borrows it.
        while let Some(frame) = unsafe { next.as_ref() } {
            if ptr::eq(frame.lock, lock) {
                return Some(frame.mode);
            }
            next = frame.outer;
        }
        None
    }
}

impl Drop for Frame {
    #[inline]
    fn drop(&mut self) {
        INNERMOST.set(self.outer);
    }
}
