//! The libraries that a library links to. They load from their own files, and stay for good.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::copy::{copy, origin};
use crate::elf::{self, Elf};
use crate::error::ErrorKind;
use super::dl;
use super::needs::Needs;

/// The most dependencies that are checked for one library.
const LIMIT: usize = 256;

/// Refuses dependencies that came with the library and are cut short, as when a folder is still
/// being copied. Anything else is for the dynamic loader to find and to judge.
pub(super) fn check(needs: &Needs) -> Result<(), ErrorKind> {
    let mut paths: Vec<_> = bundled(needs).collect();
    for next in 0..LIMIT {
        let Some(path) = paths.get(next) else { break };
        match needs_of(path) {
            Ok(Some(needs)) => {
                let new: Vec<_> = bundled(&needs).filter(|path| !paths.contains(path)).collect();
                paths.extend(new);
            }
            Err(
                cause @ (ErrorKind::Damaged(_)
                | ErrorKind::Changed
                | ErrorKind::NotAFile),
            ) => {
                return Err(ErrorKind::Link(format!("{}: {cause}", path.display())));
            }
            Ok(None) | Err(_) => {}
        }
    }
    Ok(())
}

/// The files in a library's own search path that it needs and that are not loaded yet.
fn bundled(needs: &Needs) -> impl Iterator<Item = PathBuf> {
    let find = |name: &CStr| {
        let file = Path::new(OsStr::from_bytes(name.to_bytes()));
        let path = if file.is_absolute() {
            file.to_owned()
        } else {
            needs.folders.iter().map(|folder| folder.join(file)).find(|path| path.exists())?
        };
        dl::Handle::existing(name).is_none().then_some(path)
    };
    needs.names.iter().filter_map(move |name| find(name))
}

fn needs_of(path: &Path) -> Result<Option<Needs>, ErrorKind> {
    let copy = copy(path)?;
    if elf::has_no_sections(copy.bytes()) {
        return Ok(None);
    }
    let file = Elf::parse(copy.bytes())?;
    file.check_structure()?;
    Needs::of(&file, &origin(path)?).map(Some)
}

/// Loads the dependencies ahead of the library, where that finds the same files. One that is loaded
/// along with it can bind to the library's copy of a shared symbol, and then keeps it mapped, as
/// libstdc++ does.
///
/// # Safety
/// Runs their constructors.
pub(super) unsafe fn preload(needs: &Needs) {
    let is_shadowed = |name: &CStr| {
        let file = OsStr::from_bytes(name.to_bytes());
        // A folder with a `$` left in it means something else to the dynamic loader.
        needs.folders.iter().any(|folder| {
            folder.as_os_str().as_bytes().contains(&b'$') || folder.join(file).exists()
        })
    };
    for name in needs.names.iter().filter(|name| !is_shadowed(name)) {
        // SAFETY: the caller's promise. A failure shows again when the library itself is loaded.
        let _ = unsafe { dl::Handle::open(name) };
    }
}

/// Keeps the dependencies of a loaded library mapped, since their threads and destructors are not
/// tracked.
pub(super) fn keep_mapped(needs: &Needs) {
    for name in &needs.names {
        // A handle that is never closed.
        dl::Handle::existing(name);
    }
}
