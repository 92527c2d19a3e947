//! The dynamic loader.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ops::Range;
use std::ptr::NonNull;
use std::slice;

use super::fork::between_forks;
use super::process;
pub(crate) use crate::sys::unix::dl::Handle;
use crate::sys::unix::dl::dlopen;

impl Handle {
    /// Takes another reference to a library, if it is loaded. If no loaded library has this name,
    /// the dynamic loader still opens and reads the file of that name.
    pub(crate) fn existing(name: &CStr) -> Option<Self> {
        // SAFETY: `RTLD_NOLOAD` runs nothing.
        unsafe { dlopen(name, libc::RTLD_NOLOAD) }.ok()
    }

    pub(crate) fn layout(&self) -> Option<Layout> {
        /// The public start of glibc's `link_map`.
        #[repr(C)]
        struct LinkMap {
            base: usize,
            name: *const c_char,
        }

        let mut map = std::ptr::null::<LinkMap>();
        // SAFETY: the handle is open, so its record and the name in it are valid.
        let (base, name) = unsafe {
            libc::dlinfo(self.0.as_ptr(), libc::RTLD_DI_LINKMAP, (&raw mut map).cast());
            let map = map.as_ref()?;
            (map.base, CStr::from_ptr(map.name))
        };
        find_named(|other| other == name, |layout| (layout.base == base).then_some(layout))
    }

    /// # Safety
    /// Nothing may use this handle again. Nothing may use the library either, unless another handle
    /// keeps it loaded.
    pub(crate) unsafe fn close(&self) {
        // SAFETY: the caller's promise.
        between_forks(|| unsafe { libc::dlclose(self.0.as_ptr()) });
    }
}

/// Makes the C maths library visible to every library that is loaded from now on, as it is in a
/// typical C program.
pub(crate) fn export_libm() -> bool {
    // SAFETY: libm is part of the C library.
    unsafe { dlopen(c"libm.so.6", libc::RTLD_GLOBAL) }.is_ok()
}

/// Whether the dynamic loader uses the value of an absolute symbol unchanged. Before glibc 2.28, it
/// adds the load address.
pub(crate) fn honours_absolute_symbols() -> bool {
    // SAFETY: the version is a static C string.
    let version = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) }.to_string_lossy();
    version.split('.').map(|part| part.parse().unwrap_or(0)).ge([2_u32, 28])
}

/// The address of a symbol that every library can see.
pub(crate) fn global(name: &CStr) -> Option<NonNull<c_void>> {
    // SAFETY: `name` is a C string.
    NonNull::new(between_forks(|| unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) }))
}

/// The name of the object that defines the global symbol `name`.
pub(crate) fn provider(name: &CStr) -> Option<CString> {
    name_at(global(name)?.addr().get())
}

/// The name of the object that contains `address`.
pub(crate) fn name_at(address: usize) -> Option<CString> {
    find_map(|layout| layout.extent().contains(&address).then_some(layout.name))
}

/// Where an object is loaded.
pub(crate) struct Layout {
    pub(crate) name: CString,
    pub(crate) base: usize,
    headers: Vec<libc::Elf64_Phdr>,
}

impl Layout {
    /// The addresses and flags of its segments of one kind.
    pub(crate) fn segments(&self, kind: u32) -> impl Iterator<Item = (Range<usize>, u32)> {
        self.headers.iter().filter(move |header| header.p_type == kind).map(|header| {
            let start = self.base.wrapping_add(header.p_vaddr as usize);
            (start..start + header.p_memsz as usize, header.p_flags)
        })
    }

    pub(crate) fn extent(&self) -> Range<usize> {
        let loads = self.segments(libc::PT_LOAD).map(|(range, _)| range);
        loads.reduce(|first, next| first.start..next.end).unwrap_or(0..0)
    }

    /// Maps the pages of its code and constants now, so that its first calls meet no page faults.
    /// For a private copy this takes no more memory, since the whole copy is in memory already.
    pub(crate) fn prefault(&self) {
        let read_only = self.segments(libc::PT_LOAD).filter(|(_, flags)| flags & libc::PF_W == 0);
        for (range, _) in read_only {
            let start = range.start - range.start % process::page_size();
            let (address, len) = (std::ptr::without_provenance_mut(start), range.end - start);
            // SAFETY: this advice changes no contents. Before Linux 5.14 it fails, harmlessly.
            unsafe { libc::madvise(address, len, libc::MADV_POPULATE_READ) };
        }
    }
}

/// Calls `visit` on each loaded object, until `visit` returns true. This opens no file, and works
/// while another thread is running a library's constructors.
fn any_object(mut visit: &mut dyn FnMut(&CStr, &libc::dl_phdr_info) -> bool) {
    type Visit<'a> = &'a mut dyn FnMut(&CStr, &libc::dl_phdr_info) -> bool;

    unsafe extern "C" fn step(
        info: *mut libc::dl_phdr_info,
        _: usize,
        visit: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid record, whose name is null or a C string, and the
        // pointer that `any_object` gave it.
        unsafe {
            let info = &*info;
            let name = if info.dlpi_name.is_null() { c"" } else { CStr::from_ptr(info.dlpi_name) };
            (*visit.cast::<Visit>())(name, info).into()
        }
    }

    // SAFETY: `step` expects a `Visit`, and this one outlives the call.
    between_forks(|| unsafe { libc::dl_iterate_phdr(Some(step), (&raw mut visit).cast()) });
}

/// Calls `examine` on each object whose name is `wanted`, and returns the first result that is
/// `Some`.
fn find_named<T>(
    wanted: impl Fn(&CStr) -> bool,
    mut examine: impl FnMut(Layout) -> Option<T>,
) -> Option<T> {
    let mut found = None;
    any_object(&mut |name, info| {
        if wanted(name) {
            // SAFETY: the record points to this many program headers.
            let headers = unsafe { slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
            let base = info.dlpi_addr as usize;
            found = examine(Layout { name: name.to_owned(), base, headers: headers.to_vec() });
        }
        found.is_some()
    });
    found
}

fn find_map<T>(examine: impl FnMut(Layout) -> Option<T>) -> Option<T> {
    find_named(|_| true, examine)
}

/// The addresses of the loaded library that was opened as `name`.
pub(crate) fn extent(name: &CStr) -> Option<Range<usize>> {
    find_named(|other| other == name, |layout| Some(layout.extent()))
}

/// All loaded objects.
pub(crate) fn layouts() -> Vec<Layout> {
    let mut layouts = Vec::new();
    find_map::<()>(|layout| {
        layouts.push(layout);
        None
    });
    layouts
}

/// The names of all loaded objects.
pub(crate) fn names() -> Vec<CString> {
    layouts().into_iter().map(|layout| layout.name).collect()
}

/// Whether `address` is among a loaded object's code or constants.
pub(crate) fn is_read_only(address: usize) -> bool {
    let flags =
        find_map(|it| it.segments(libc::PT_LOAD).find(|(range, _)| range.contains(&address)));
    flags.is_some_and(|(_, flags)| flags & libc::PF_W == 0)
}
