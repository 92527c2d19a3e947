//! The reasons not to free a library's leftovers, even though `free_leftovers` is set.
//!
//! Each reason is a sign that other code or the kernel may still use that memory, or may have freed
//! it without the loader seeing.

use std::collections::BTreeSet;
use std::ffi::CString;
use std::fs;
use std::sync::atomic::Ordering::Relaxed;

use object::read::elf::Sym as _;

use super::heap::{self, FUNCTIONS};
use super::{Lease, mappings};
use crate::elf::{Elf, NE};
use crate::sys::glibc::needs::Needs;
use crate::sys::glibc::{dl, linked, variables};

/// Imports through which other code can keep, or free, a block or a mapping of the caller's. A name
/// that ends in `_` stands for all that begin with it.
const SHARING_IMPORTS: [&str; 26] = [
    "__getdelim",
    "__register_frame",
    "__register_frame_",
    "aio_",
    "argz_",
    "dlmopen",
    "dlopen",
    "envz_",
    "fmemopen",
    "fopencookie",
    "getdelim",
    "getline",
    "hsearch",
    "initstate",
    "lio_",
    "open_memstream",
    "open_wmemstream",
    "pthread_attr_setstack",
    "pthread_attr_setstackaddr",
    "pthread_mutexattr_setrobust",
    "pthread_mutexattr_setrobust_np",
    "putenv",
    "setbuf",
    "setbuffer",
    "setstate",
    "setvbuf",
];

/// Other names for the functions that release memory. These are not replaced, so the loader does
/// not see calls to them.
const UNSEEN_RELEASES: [&str; 6] =
    ["__libc_free", "__libc_realloc", "__munmap", "cfree", "free_aligned_sized", "free_sized"];

/// Returns a reason that can be seen in the library's file, if there is one.
pub(crate) fn in_file(file: &Elf, needs: &Needs) -> Option<String> {
    if let Some(name) = needs.names.iter().find(|name| !linked::is_c_runtime(name)) {
        return Some(format!("it links {}, which may keep or free them", name.to_string_lossy()));
    }
    let imports: Vec<_> = file.imports().map(|(name, _)| name).collect();
    let layouts = dl::layouts();
    let runtime = layouts.iter().filter(|it| linked::is_c_runtime(&it.name));
    let runtime: Vec<_> = runtime.map(dl::Layout::extent).collect();
    let is_from_host = |name: &str| {
        let address = CString::new(name).ok().and_then(|name| dl::global(&name));
        address.is_some_and(|address| !runtime.iter().any(|it| it.contains(&address.addr().get())))
            && !linked::is_c_runtime_symbol(name)
    };
    let shares = |name: &str| {
        SHARING_IMPORTS.iter().any(|&it| name == it || (it.ends_with('_') && name.starts_with(it)))
    };
    if let Some(name) = imports.iter().find(|name| shares(name) || is_from_host(name)) {
        return Some(format!("it uses {name}, through which other code may keep or free them"));
    }

    // If the library defines one of these functions itself, its calls to it are not imports, and
    // cannot be replaced. Yet the dynamic loader still binds those calls to the C library.
    let own = ["free", "realloc", "reallocarray", "munmap", "mremap"]
        .into_iter()
        .find(|it| exports(file, it));
    let other = || UNSEEN_RELEASES.into_iter().find(|name| imports.contains(name));
    let looked_up = || {
        let allocates = FUNCTIONS.iter().any(|function| imports.contains(&function.name));
        let looks_up = imports.contains(&"dlsym") || imports.contains(&"dlvsym");
        (allocates && looks_up && !imports.contains(&"free")).then_some("free")
    };
    let name = own.or_else(other).or_else(looked_up)?;
    Some(format!("its calls to {name} cannot be seen"))
}

fn exports(file: &Elf, name: &str) -> bool {
    let mut defined = file.symbols.iter().filter(|symbol| !symbol.is_undefined(NE));
    defined.any(|symbol| file.symbols.symbol_name(NE, symbol) == Ok(name.as_bytes()))
}

/// The mappings of the process's io_uring queues. A library can create a queue with an inline
/// system call, and then the mapping is the only sign of it.
pub(super) fn rings() -> BTreeSet<String> {
    let maps = fs::read("/proc/thread-self/maps").unwrap_or_default();
    let maps = String::from_utf8_lossy(&maps);
    maps.lines().filter(|line| line.ends_with("[io_uring]")).map(str::to_owned).collect()
}

impl Lease {
    /// Returns a reason that arose while the library ran, if there is one.
    ///
    /// # Safety
    /// The library must be unmapped, and no other code may have freed its blocks.
    pub(crate) unsafe fn obstacle(&self, may_set_environment: bool) -> Option<String> {
        let account = self.stubs.account;
        if !account.frees {
            return None;
        }
        if account.has_lent_memory.load(Relaxed) {
            return Some(
                "it used io_uring or io_submit, so the kernel may still write to them".into(),
            );
        }
        if !rings().is_subset(&self.rings) {
            return Some(
                "an io_uring queue that was made after its load may still write to them".into(),
            );
        }
        let pointers = variables::pointers(may_set_environment);
        let addresses = Vec::from_iter(pointers.keys().copied());
        let mapped = addresses.iter().copied().find(|&it| mappings::is_owned_by(it, account.id()));
        // SAFETY: the caller's promises.
        let address =
            mapped.or_else(|| unsafe { heap::find_inside(&account.blocks, &addresses) })?;
        Some(format!("it left {} pointing to them", pointers[&address]))
    }
}
