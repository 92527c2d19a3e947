//! The DLLs that a library imports from. They load from their own files, once, and stay for good.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;
use std::fs;
use std::path::Path;
use std::sync::Mutex;

use super::dll::Handle;
use super::process::lock;
use crate::error::ErrorKind;
use crate::format::LibraryFile;
use crate::pe::Pe;

/// The beginnings of the names of the DLLs that objsys knows. Any function of theirs that keeps a
/// callback is either [replaced](super::imports) or reported as a hazard.
const KNOWN: [&str; 23] = [
    "advapi32.",
    "api-ms-win-core-",
    "api-ms-win-crt-",
    "bcrypt.",
    "bcryptprimitives.",
    "dbghelp.",
    "kernel32.",
    "kernelbase.",
    "libgcc_s_seh-1.",
    "libssp-0.",
    "libstdc++-6.",
    "libunwind.",
    "libwinpthread-1.",
    "msvcp140.",
    "msvcp140d.",
    "msvcrt.",
    "ntdll.",
    "psapi.",
    "ucrtbase.",
    "ucrtbased.",
    "userenv.",
    "vcruntime140",
    "ws2_32.",
];

/// These are exceptions to [`KNOWN`], since COM keeps pointers to objects.
const COM: [&str; 2] = ["api-ms-win-core-com-", "api-ms-win-core-winrt-"];

/// The digest of each dependency that was loaded from beside a library, by its name in lower case.
static BROUGHT: Mutex<BTreeMap<String, [u8; 32]>> = Mutex::new(BTreeMap::new());

fn is_known(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    KNOWN.iter().any(|it| name.starts_with(it)) && !COM.iter().any(|it| name.starts_with(it))
}

/// A DLL that could run the library's code on threads, or from callbacks, that cannot be seen.
pub(super) fn untracked(pe: &Pe) -> Option<String> {
    let found = pe.dependencies.iter().find(|it| !is_known(it.name));
    found.map(|it| it.name.to_owned())
}

/// Whether the library was built with `-C prefer-dynamic`.
pub(super) fn shares_std(pe: &Pe) -> bool {
    pe.dependencies.iter().any(|it| it.name.starts_with("std-"))
}

/// Loads what the library needs, from `origin` if it is there. Windows then finds each by its name.
///
/// # Safety
/// This runs the code of the dependencies, which must be sound.
pub(super) unsafe fn load(pe: &Pe, origin: &Path) -> Result<(), ErrorKind> {
    let mut seen = BTreeSet::new();
    for dependency in pe.dependencies.iter().filter(|it| !it.is_delayed) {
        let (name, is_beside) = (dependency.name, origin.join(dependency.name).is_file());
        // SAFETY: the caller's promise.
        let handle = unsafe { if is_beside { bring(name, origin, &mut seen) } else { find(name) } };
        let handle = handle.map_err(|cause| ErrorKind::Link(format!("{name}: {cause}")))?;
        // Windows's own error would not name the symbol.
        let is_missing =
            |name: &str| CString::new(name).is_ok_and(|it| handle.symbol(&it).is_none());
        if !is_known(name)
            && let Some((symbol, _)) =
                dependency.imports.iter().find(|(symbol, _)| is_missing(symbol))
        {
            return Err(ErrorKind::Link(format!("{name} has no symbol `{symbol}`")));
        }
    }
    Ok(())
}

/// Loads a dependency from wherever Windows looks for it, unless it is loaded already.
///
/// # Safety
/// This runs the dependency's code, which must be sound.
unsafe fn find(name: &str) -> Result<Handle, String> {
    // SAFETY: the caller's promise.
    Handle::existing(name)
        .map_or_else(|| unsafe { Handle::open(name) }, Ok)
        .map_err(|it| it.to_string())
}

/// Loads a dependency that comes with the library, unless one of that name is loaded. Those of its
/// own dependencies that are in `origin` too come first, except for the ones already `seen`.
///
/// # Safety
/// This runs the dependency's code, which must be sound.
unsafe fn bring(name: &str, origin: &Path, seen: &mut BTreeSet<String>) -> Result<Handle, String> {
    let path = origin.join(name);
    let bytes = fs::read(&path).map_err(|it| it.to_string())?;
    let pe = Pe::parse(&bytes).map_err(|it| it.to_string())?;
    let (key, digest) = (name.to_ascii_lowercase(), hmac_sha256::Hash::hash(&bytes));
    let existing = Handle::existing(name);
    if existing.is_none() {
        pe.check_structure().map_err(|it| it.to_string())?;
    }
    // The digest is recorded before the load. If two threads race with different builds, only the
    // first goes on. A DLL that objsys did not load has no record.
    let recorded = lock(&BROUGHT).and_then(|mut brought| match existing {
        Some(_) => brought.get(&key).copied(),
        None => Some(*brought.entry(key.clone()).or_insert(digest)),
    });
    if recorded.is_some_and(|it| it != digest) {
        return Err("another build of it is already loaded, and cannot be replaced".into());
    }

    seen.insert(key.clone());
    let mut needed = pe.dependencies.iter().filter(|it| !it.is_delayed).map(|it| it.name);
    let brought = needed.try_for_each(|name| {
        if origin.join(name).is_file() && !seen.contains(&name.to_ascii_lowercase()) {
            // SAFETY: the caller's promise.
            unsafe { bring(name, origin, seen) }.map_err(|cause| format!("{name}: {cause}"))?;
        }
        Ok(())
    });
    if let Some(handle) = existing {
        return brought.map(|()| handle);
    }
    // SAFETY: the caller's promise.
    let open = |()| unsafe { Handle::open_among_neighbours(&path) }.map_err(|it| it.to_string());
    brought.and_then(open).inspect_err(|_| _ = lock(&BROUGHT).map(|mut it| it.remove(&key)))
}
