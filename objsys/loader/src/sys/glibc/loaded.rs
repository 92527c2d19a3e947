//! Reads and edits a shared object that the dynamic loader has loaded from its own file.

use std::ffi::{CStr, CString};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{ptr, slice};

use object::elf;
use object::read::elf::{Dyn as _, Rela as _, Sym as _};

use super::dl::{self, Layout};
use super::fork::between_forks;
use super::process;
use crate::elf::{NE, Symbol, Tag};

type Relocation = elf::Rela64<object::NativeEndian>;

/// How much of each segment of variables is searched for pointers.
const SEARCH_LIMIT: usize = 16 << 20;

/// A loaded object, which stays mapped while this lives.
pub(super) struct Object {
    handle: dl::Handle,
    pub(super) layout: Layout,
}

impl Drop for Object {
    fn drop(&mut self) {
        // SAFETY: this gives back the reference that `find` took, and nothing borrows from it now.
        unsafe { self.handle.close() };
    }
}

impl Object {
    /// The loaded object called `name`, if there is one. This may search for a file, and read it.
    pub(super) fn find(name: &CStr) -> Option<Self> {
        let handle = dl::Handle::existing(name)?;
        Some(Self { layout: handle.layout()?, handle })
    }

    /// Whether the object, or one of its dependencies, defines `name`.
    pub(super) fn defines(&self, name: &str) -> bool {
        CString::new(name).is_ok_and(|name| self.handle.symbol(&name).is_some())
    }

    /// The last part of its path.
    pub(super) fn file_name(&self) -> String {
        file_name(&self.layout.name)
    }

    fn tags(&self) -> impl Iterator<Item = &Tag> {
        let segment =
            self.layout.segments(libc::PT_DYNAMIC).next().map_or(0..0, |(range, _)| range);
        segment
            .step_by(size_of::<Tag>())
            // SAFETY: the dynamic segment is mapped, and only `run_destructors` changes it.
            .map(|address| unsafe { &*ptr::with_exposed_provenance::<Tag>(address) })
            .take_while(|tag| tag.d_tag(NE) != elf::DT_NULL)
    }

    fn value(&self, kind: elf::DynamicTag) -> Option<usize> {
        self.tags().filter(|tag| tag.d_tag(NE) == kind).last().map(|tag| tag.d_val(NE) as usize)
    }

    /// The address of the table that a tag points to. glibc relocates these tags in place unless
    /// they are read-only, so the value may or may not include the load address.
    fn table<T>(&self, kind: elf::DynamicTag) -> Option<*const T> {
        let value = self.value(kind)?;
        let is_relocated = self.layout.extent().contains(&value);
        let address = if is_relocated { value } else { self.layout.base.wrapping_add(value) };
        Some(ptr::with_exposed_provenance(address))
    }

    /// # Safety
    /// `offset` must come from this object's own tables.
    unsafe fn string(&self, offset: usize) -> Option<&CStr> {
        // SAFETY: the caller's promise. The dynamic loader has read the same string.
        Some(unsafe { CStr::from_ptr(self.table::<std::ffi::c_char>(elf::DT_STRTAB)?.add(offset)) })
    }

    /// The names of its dependencies.
    pub(super) fn needs(&self) -> Vec<CString> {
        let needed = self.tags().filter(|tag| tag.d_tag(NE) == elf::DT_NEEDED);
        // SAFETY: each offset is from the object's own tag.
        let names = needed.filter_map(|tag| unsafe { self.string(tag.d_val(NE) as usize) });
        names.map(CStr::to_owned).collect()
    }

    fn relocations(&self) -> impl Iterator<Item = &Relocation> {
        let table = |(start, size)| {
            let count = self.value(size)? / size_of::<Relocation>();
            // SAFETY: the dynamic loader has read the same table.
            Some(unsafe { slice::from_raw_parts(self.table::<Relocation>(start)?, count) })
        };
        [(elf::DT_RELA, elf::DT_RELASZ), (elf::DT_JMPREL, elf::DT_PLTRELSZ)]
            .into_iter()
            .filter_map(table)
            .flatten()
    }

    /// Whether the dynamic loader has bound the word at this address to a symbol.
    pub(super) fn is_bound(&self, word: usize) -> bool {
        let offset = word.wrapping_sub(self.layout.base) as u64;
        self.relocations().any(|it| it.r_offset(NE) == offset && it.r_info.get(NE) >> 32 != 0)
    }

    /// The object's imports. Each comes with the address of the word in which the dynamic loader
    /// has stored the import's address.
    pub(super) fn imports(&self) -> Vec<(&str, usize)> {
        let Some(symbols) = self.table::<Symbol>(elf::DT_SYMTAB) else { return Vec::new() };
        let import = |relocation: &Relocation| {
            let index = Some(relocation.r_info.get(NE) >> 32).filter(|&index| index != 0)?;
            // SAFETY: the dynamic loader has read the same symbol, and its name.
            let name = unsafe {
                let symbol =
                    Some(&*symbols.add(index as usize)).filter(|it| it.is_undefined(NE))?;
                self.string(symbol.st_name(NE) as usize)?
            };
            let word = self.layout.base.wrapping_add(relocation.r_offset(NE) as usize);
            Some((name.to_str().ok()?, word))
        };
        self.relocations().filter_map(import).collect()
    }

    /// The names of the objects that this object's imports are bound to. `wanted` filters them, and
    /// is given the providing object's name and the import's name.
    pub(super) fn providers(&self, mut wanted: impl FnMut(&CStr, &str) -> bool) -> Vec<CString> {
        let is_pointer = |word: &usize| {
            word.is_multiple_of(size_of::<usize>()) && self.variables().any(|it| it.contains(word))
        };
        let (layouts, mut found) = (dl::layouts(), Vec::new());
        let extents: Vec<_> = layouts.iter().map(Layout::extent).collect();
        for (import, word) in self.imports().into_iter().filter(|(_, word)| is_pointer(word)) {
            // SAFETY: the word is aligned, and is among the object's variables.
            let target = unsafe { ptr::with_exposed_provenance::<usize>(word).read_volatile() };
            if let Some(index) = extents.iter().position(|extent| extent.contains(&target))
                && let name = &layouts[index].name
                && !found.contains(name)
                && wanted(name, import)
            {
                found.push(name.clone());
            }
        }
        found
    }

    /// Writes `value` to a word among the object's variables, even if the word was made read-only
    /// after the load. Returns whether that worked.
    ///
    /// # Safety
    /// The value must suit whatever reads the word. No other thread may be calling `overwrite` at
    /// the same time.
    pub(super) unsafe fn overwrite(&self, word: usize, value: usize) -> bool {
        if !word.is_multiple_of(size_of::<usize>())
            || !self.variables().any(|it| it.contains(&word))
        {
            return false;
        }
        let size = process::page_size();
        let page = word / size * size;
        // As in `_dl_protect_relro`, a last page that is only partly in the segment stays writable.
        let mut protected = self.layout.segments(libc::PT_GNU_RELRO);
        let is_protected = protected.any(|(it, _)| it.start < page + size && page + size <= it.end);
        // SAFETY: the page is the object's own, and it stays readable.
        let protect = |access| unsafe {
            !is_protected
                || libc::mprotect(ptr::with_exposed_provenance_mut(page), size, access) == 0
        };
        if !protect(libc::PROT_READ | libc::PROT_WRITE) {
            return false;
        }
        // SAFETY: the word is aligned and writable. A reader gets either the old value or the new
        // one, and no other data depends on which.
        unsafe { AtomicUsize::from_ptr(ptr::with_exposed_provenance_mut(word)) }
            .store(value, Relaxed);
        protect(libc::PROT_READ);
        true
    }

    fn variables(&self) -> impl Iterator<Item = Range<usize>> {
        let segments = self.layout.segments(libc::PT_LOAD);
        segments.filter(|(_, flags)| flags & libc::PF_W != 0).map(|(range, _)| range)
    }

    /// Runs the object's static destructors now, and keeps `dlclose` from running them again. Does
    /// nothing if the second run cannot be prevented.
    ///
    /// # Safety
    /// It must be time to close the object, and no other thread may be doing so.
    pub(super) unsafe fn run_destructors(&self) {
        let Some(size) = self.tags().filter(|tag| tag.d_tag(NE) == elf::DT_FINI_ARRAYSZ).last()
        else {
            return;
        };
        let Some(list) = self.table::<unsafe extern "C" fn()>(elf::DT_FINI_ARRAY) else { return };
        let (count, word) =
            (size.d_val(NE) as usize / size_of::<usize>(), (&raw const size.d_val).addr());
        // SAFETY: the dynamic loader reads the size only when it is about to run the list, and this
        // code runs the list in the same way. One entry, which the compiler adds, runs the object's
        // `atexit` handlers.
        unsafe {
            if self.overwrite(word, 0) {
                between_forks(|| {
                    slice::from_raw_parts(list, count).iter().rev().for_each(|run| run())
                });
            }
        }
    }

    /// The address and the value of each static variable that looks like a pointer into `target`.
    pub(super) fn pointers_into(&self, target: &Range<usize>) -> Vec<(usize, usize)> {
        const WORD: usize = size_of::<usize>();
        let (mut found, mut words) = (Vec::new(), [0_usize; 512]);
        for range in self.variables() {
            let start = range.start.next_multiple_of(WORD);
            let end = range.end.min(start + SEARCH_LIMIT) / WORD * WORD;
            for address in (start..end).step_by(size_of_val(&words)) {
                let count = ((end - address) / WORD).min(words.len());
                // SAFETY: the words are in the object's variables. They are read through the kernel,
                // since they may be changing, or on a guard page.
                let read = unsafe { process::read_memory(address, &mut words[..count]) };
                let all = (address..).step_by(WORD).zip(read.iter().copied());
                found.extend(all.filter(|(_, value)| target.contains(value)));
            }
        }
        found
    }
}

/// The last part of a library's path.
pub(super) fn file_name(path: &CStr) -> String {
    path.to_string_lossy().rsplit('/').next().unwrap_or_default().to_owned()
}
