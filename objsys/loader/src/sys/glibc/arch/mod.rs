//! The few parts that need machine code, with a file for each processor.
//!
//! On any other processor, what a library leaves behind is neither counted nor freed, and `$ORIGIN`
//! is not expanded in the names that the library passes to `dlopen`.

cfg_select! {
    target_arch = "x86_64" => {
        mod x86_64;
        pub(super) use x86_64::{DLOPEN, stub};
    }
    target_arch = "aarch64" => {
        mod aarch64;
        pub(super) use aarch64::{DLOPEN, stub};
    }
    _ => {
        pub(super) const DLOPEN: Option<unsafe extern "C" fn()> = None;

        pub(super) fn stub(_function: usize, _context: usize) -> Option<[u8; STUB_SIZE]> {
            None
        }
    }
}

/// The length of a [`stub`].
pub(super) const STUB_SIZE: usize = 32;

/// Makes the `size` bytes of code that were just written at `start` visible to instruction fetches.
///
/// # Safety
/// Those bytes must be mapped, and no thread may have executed them yet.
pub(super) unsafe fn publish_code(start: *mut u8, size: usize) {
    unsafe extern "C" {
        fn __clear_cache(start: *mut u8, end: *mut u8);
    }
    // x86-64 keeps its instruction cache coherent by itself.
    if cfg!(target_arch = "aarch64") {
        // SAFETY: the caller's promise.
        unsafe { __clear_cache(start, start.add(size)) };
    }
}

/// The argument that a [`stub`] adds to a call. It is passed in the first floating-point register,
/// so the stub can add it after any number of integer arguments without moving them.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Context(f64);

impl Context {
    #[inline(always)]
    pub(super) fn pointer<T>(self) -> *const T {
        std::ptr::with_exposed_provenance(self.0.to_bits() as usize)
    }
}
