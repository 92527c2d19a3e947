//! The little that needs machine code, for each processor.
//!
//! On a processor that has no file here, what a library leaves behind is neither counted nor freed,
//! and `$ORIGIN` is not expanded in the names that it gives to `dlopen`.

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
/// They must be mapped, and no thread may have run them.
pub(super) unsafe fn publish_code(start: *mut u8, size: usize) {
    unsafe extern "C" {
        fn __clear_cache(start: *mut u8, end: *mut u8);
    }
    // x86-64 keeps its caches in step by itself.
    if cfg!(target_arch = "aarch64") {
        // SAFETY: the caller's promise.
        unsafe { __clear_cache(start, start.add(size)) };
    }
}

/// The argument that a [`stub`] adds to a call. It travels in the first floating-point register, so
/// it can follow any number of integer arguments without moving them.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Context(f64);

impl Context {
    #[inline(always)]
    pub(super) fn pointer<T>(self) -> *const T {
        std::ptr::with_exposed_provenance(self.0.to_bits() as usize)
    }
}
