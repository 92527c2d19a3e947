//! The program or shared library that this code is in, and whether it can be unmapped.

use std::ffi::{c_int, c_void};
use std::ptr;

const RTLD_DL_LINKMAP: c_int = 2;

static HERE: u8 = 0;

/// The file's name and glibc's `link_map`, for the image that contains `address`.
fn image_of(address: *const c_void) -> Option<(libc::Dl_info, *mut c_void)> {
    // SAFETY: all zeroes is a valid `Dl_info`, and `dladdr1` does not dereference `address`.
    unsafe {
        let (mut info, mut map) = (std::mem::zeroed(), ptr::null_mut());
        (libc::dladdr1(address, &mut info, &mut map, RTLD_DL_LINKMAP) != 0).then_some((info, map))
    }
}

pub(crate) fn in_main_program() -> bool {
    // SAFETY: `getauxval` has no preconditions.
    let main = image_of(unsafe { libc::getauxval(libc::AT_PHDR) } as *const c_void);
    main.zip(image_of((&raw const HERE).cast())).is_some_and(|(main, here)| main.1 == here.1)
}

/// Keeps this shared library mapped until the process ends, and returns whether that worked.
pub(crate) fn pin_library() -> bool {
    let Some((info, here)) = image_of((&raw const HERE).cast()) else {
        return false;
    };
    // SAFETY: the name lives as long as this code. With `RTLD_NOLOAD`, `dlopen` runs no code.
    let open = |flags| unsafe {
        libc::dlopen(info.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD | flags)
    };
    let handle = open(0);
    if handle.is_null() {
        return false;
    }
    let mut found = ptr::null_mut::<c_void>();
    // SAFETY: the handle is open, this request writes one pointer, and the handle is closed once.
    unsafe {
        // Another library could answer to the same name, and must not be pinned instead.
        libc::dlinfo(handle, libc::RTLD_DI_LINKMAP, (&raw mut found).cast());
        let pinned = found == here && open(libc::RTLD_NODELETE) == handle;
        libc::dlclose(handle);
        pinned
    }
}
