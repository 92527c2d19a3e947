//! Measures how much memory the process uses. A figure that cannot be read is reported as zero.

use std::ffi::c_void;
use std::{fs, mem};

/// The bytes that `malloc` has handed out, in all arenas and in mappings of their own.
pub(crate) fn heap() -> u64 {
    type Mallinfo2 = Option<unsafe extern "C" fn() -> libc::mallinfo2>;
    // SAFETY: the name is a C string, and is that of a function with this signature and no
    // preconditions. It is looked up so that programs still start with a glibc before 2.33.
    let info = unsafe {
        let symbol = libc::dlsym(libc::RTLD_DEFAULT, c"mallinfo2".as_ptr());
        mem::transmute::<*mut c_void, Mallinfo2>(symbol).map(|mallinfo2| mallinfo2())
    };
    info.map_or(0, |info| (info.uordblks + info.hblkhd) as u64)
}

/// The bytes of anonymous memory that are in RAM.
pub(crate) fn resident() -> u64 {
    let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let line = status.lines().find_map(|it| it.strip_prefix("RssAnon:"));
    let kib = line.and_then(|it| it.split_whitespace().next()?.parse::<u64>().ok());
    kib.unwrap_or(0) << 10
}

/// Gives the C heap's free pages back to the kernel, so that they do not count as resident.
pub(crate) fn trim() {
    // SAFETY: it has no preconditions.
    unsafe { libc::malloc_trim(0) };
}
