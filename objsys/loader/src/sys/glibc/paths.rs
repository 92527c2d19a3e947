//! Lets a library find the files beside it, although it was loaded from a copy somewhere else.

use std::collections::BTreeSet;
use std::ffi::{CStr, CString, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::fork::{ForkLock, Global};
use super::{arch, module, needs};
use crate::image::Image;

/// The replacement for the import `name`, if it has one.
pub(super) fn replacement(name: &str) -> Option<*const ()> {
    Some(match name {
        "dladdr" => dladdr as *const (),
        "dladdr1" => dladdr1 as *const (),
        "dlopen" => arch::DLOPEN? as *const (),
        _ => return None,
    })
}

unsafe extern "C" fn dladdr(address: *const c_void, info: *mut libc::Dl_info) -> c_int {
    // SAFETY: the caller's own arguments. With no flags, the third is not used.
    unsafe { dladdr1(address, info, std::ptr::null_mut(), 0) }
}

/// Gives the path of the original file in place of the copy's.
unsafe extern "C" fn dladdr1(
    address: *const c_void,
    info: *mut libc::Dl_info,
    extra: *mut *mut c_void,
    flags: c_int,
) -> c_int {
    // SAFETY: the caller's own arguments.
    let found = unsafe { libc::dladdr1(address, info, extra, flags) };
    if found != 0
        && let Some(image) = module::find(address.addr())
    {
        // SAFETY: `info` was just filled in. The image, and so the path, outlives the mapping.
        unsafe { (*info).dli_fname = image.tracking.original.as_ptr() };
    }
    found
}

/// Pairs of a library's own name and a name that it has passed to `dlopen`.
struct Opened(BTreeSet<(CString, CString)>);

impl Global for Opened {
    fn instance() -> &'static ForkLock<Self> {
        static OPENED: ForkLock<Opened> = ForkLock::new(Opened(BTreeSet::new()));
        &OPENED
    }
}

/// What `dlopen` should open when the code at `caller` asks for `name`.
#[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), expect(dead_code))]
pub(super) unsafe extern "C" fn name_to_open(name: *const c_char, caller: usize) -> *const c_char {
    let Some(image) = module::find(caller).filter(|_| !name.is_null()) else {
        return name;
    };
    // SAFETY: `dlopen` takes null or a C string.
    let wanted = unsafe { CStr::from_ptr(name) };
    let tracking = &image.tracking;
    // A library opens the path that `dladdr` gave it to get a handle to itself.
    if wanted == &*tracking.original {
        tracking.opened_itself.get_or_init(|| ());
        return tracking.name.as_ptr();
    }
    let key = (tracking.name.clone(), expand(wanted, &image).unwrap_or_else(|| wanted.to_owned()));
    let mut opened = Opened::lock();
    opened.0.insert(key.clone());
    // The string stays where it is until the library, which is making this call, is unmapped.
    opened.0.get(&key).map_or(name, |(_, expanded)| expanded.as_ptr())
}

fn expand(name: &CStr, image: &Arc<Image>) -> Option<CString> {
    let origin = Path::new(OsStr::from_bytes(image.tracking.original.to_bytes())).parent()?;
    CString::new(needs::expand(name.to_bytes(), origin).ok()??).ok()
}

/// The names that the library has given to `dlopen`.
pub(super) fn opened_by(image: &Image) -> Vec<CString> {
    let opened = Opened::lock();
    let own = opened.0.iter().filter(|(opener, _)| *opener == image.tracking.name);
    own.map(|(_, name)| name.clone()).collect()
}

/// Forgets a library that is no longer mapped.
pub(super) fn forget(image: &Image) {
    Opened::lock().0.retain(|(opener, _)| *opener != image.tracking.name);
}
