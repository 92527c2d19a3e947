//! Finds, checks and loads the libraries that a library links to.
//!
//! Dependencies are loaded from their own files, and stay mapped for good. A dependency that is
//! found in the library's own search path is called *bundled* here.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsStr};
use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::fork::{ForkLock, Global};
use super::loaded::Object;
use super::needs::Needs;
use super::{dl, linked};
use crate::copy::{copy, origin};
use crate::elf::{self, Elf};
use crate::error::ErrorKind;
use crate::format::{self, LibraryFile};

/// The most dependencies that are checked for one library.
const LIMIT: usize = 256;

/// A bundled file, as it was when it was checked.
#[derive(Clone)]
struct Build {
    path: PathBuf,
    /// The file's inode, size and change time. While these stay the same, the file is not read
    /// again.
    revision: Option<(u64, u64, i64, i64)>,
    contents: u64,
    needs: Option<Needs>,
}

/// The bundled files that are loaded or being loaded, by the name that they were needed under.
struct Builds(BTreeMap<CString, Build>);

impl Global for Builds {
    fn instance() -> &'static ForkLock<Self> {
        static BUILDS: ForkLock<Builds> = ForkLock::new(Builds(BTreeMap::new()));
        &BUILDS
    }
}

impl Build {
    fn read(path: &Path, known: Option<&Self>) -> Result<Self, ErrorKind> {
        let revision =
            fs::metadata(path).ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()));
        if let Some(known) = known.filter(|it| it.path == path && it.revision == revision) {
            return Ok(known.clone());
        }
        let copy = copy(path)?;
        let mut needs = None;
        if !elf::has_no_sections(copy.bytes()) {
            format::check_native(copy.bytes())?;
            let file = Elf::parse(copy.bytes())?;
            file.check_structure()?;
            needs = Some(Needs::of(&file, &origin(path)?)?);
        }
        let mut contents = DefaultHasher::new();
        contents.write(copy.bytes());
        Ok(Self { path: path.to_owned(), revision, contents: contents.finish(), needs })
    }
}

/// The bundled files that a load is about to bring in. Drop it when the load has ended.
pub(super) struct Arriving(Vec<(CString, Build)>);

impl Drop for Arriving {
    /// Keeps the records of the files that were really loaded, and removes the others.
    fn drop(&mut self) {
        for (name, build) in self.0.drain(..) {
            let loaded = Object::find(&name).map(|object| object.layout.name.clone());
            let inode = |path: &Path| fs::metadata(path).ok().map(|it| (it.dev(), it.ino()));
            match loaded {
                Some(loaded) if inode(as_path(&loaded)) == inode(&build.path) => {
                    Builds::lock().0.insert(name, build);
                }
                // Another load that has a file with the same contents may have come first.
                Some(loaded) => {
                    let is_recorded = |it: &Build| it.path == as_path(&loaded);
                    Builds::lock().0.retain(|other, it| *other != name || is_recorded(it));
                }
                None => _ = Builds::lock().0.remove(&name),
            }
        }
    }
}

fn as_path(name: &CStr) -> &Path {
    Path::new(OsStr::from_bytes(name.to_bytes()))
}

/// Checks the library's bundled dependencies, and refuses two kinds of file:
///
/// - A file that is truncated, as when its folder is still being copied.
/// - A file that the dynamic loader would ignore, because an earlier library has already loaded a
///   different build under the same name.
///
/// Finding and checking all other files is left to the dynamic loader.
pub(super) fn check(needs: &Needs) -> Result<Arriving, ErrorKind> {
    let mut arriving = Arriving(Vec::new());
    let mut files: Vec<_> = bundled(needs, &[]).collect();
    for next in 0..LIMIT {
        let Some((name, path, inherited)) = files.get(next).cloned() else { break };
        let is_loaded = Object::find(&name).is_some();
        let known = Builds::lock().0.get(&name).cloned();
        // The host or the system has already loaded a library of this name. That library is used,
        // as `dlopen` would use it.
        if is_loaded && known.is_none() {
            continue;
        }
        let build = match Build::read(&path, known.as_ref()) {
            Ok(build) => build,
            Err(cause @ (ErrorKind::Damaged(_) | ErrorKind::Changed | ErrorKind::NotAFile)) => {
                return Err(ErrorKind::Link(format!("{}: {cause}", path.display())));
            }
            Err(_) => continue,
        };
        let first = Builds::lock().0.entry(name.clone()).or_insert_with(|| build.clone()).clone();
        if first.contents != build.contents {
            return Err(ErrorKind::Link(format!(
                "it needs {}, but a different build was loaded from {}, and would run in its place; \
                 a dependency cannot be replaced, so link it statically or give each build its own name",
                path.display(),
                first.path.display(),
            )));
        }
        if let Some(needs) = &build.needs {
            let is_new =
                |(name, ..): &(CString, _, _)| files.iter().all(|(other, ..)| other != name);
            let new: Vec<_> = bundled(needs, &inherited).filter(is_new).collect();
            files.extend(new);
        }
        if !is_loaded {
            arriving.0.push((name, build));
        }
    }
    Ok(arriving)
}

/// The name and path of each bundled file, and the folders that it inherits for its own search.
fn bundled(
    needs: &Needs,
    inherited: &[PathBuf],
) -> impl Iterator<Item = (CString, PathBuf, Vec<PathBuf>)> {
    // A `RUNPATH` is searched alone, and dependencies do not inherit it. An `RPATH` is searched
    // together with the inherited folders, and dependencies inherit both.
    let (folders, passed_on) = match needs.has_runpath {
        true => (needs.folders.clone(), inherited.to_vec()),
        false => ([&needs.folders, inherited].concat(), [&needs.folders, inherited].concat()),
    };
    needs.names.iter().filter_map(move |name| {
        let file = as_path(name);
        let path = match file.is_absolute() {
            true => file.to_owned(),
            false => folders.iter().map(|folder| folder.join(file)).find(|path| path.exists())?,
        };
        Some((name.clone(), path, passed_on.clone()))
    })
}

/// Loads the dependencies before the library itself, wherever that finds the same files.
///
/// A dependency that is loaded together with the library can bind to the library's copy of a symbol
/// that both define. That keeps the library mapped for good. libstdc++ does this.
///
/// # Safety
/// This runs the dependencies' constructors.
pub(super) unsafe fn preload(needs: &Needs) {
    let is_bundled = |name: &CStr| {
        // A folder that still contains a `$` has a variable that only the dynamic loader can
        // expand, so assume that it has the file.
        let has_it = |folder: &PathBuf| {
            folder.as_os_str().as_bytes().contains(&b'$') || folder.join(as_path(name)).exists()
        };
        name.to_bytes().contains(&b'/') || needs.folders.iter().any(has_it)
    };
    // A system library may itself need a library that is bundled, or that is in an `RPATH`. If the
    // system library were loaded first, it would get the system's copy instead. So when anything is
    // bundled, only the C runtime and libstdc++ are preloaded. libstdc++ matters most, and it needs
    // only the C runtime.
    let has_rpath = !needs.has_runpath && !needs.folders.is_empty();
    let bundles = has_rpath || needs.names.iter().any(|name| is_bundled(name));
    if bundles
        && [c"libm.so.6", c"libgcc_s.so.1"]
            .into_iter()
            .any(|it| is_bundled(it) && Object::find(it).is_none())
    {
        return;
    }
    let is_runtime = |name: &CStr| linked::is_c_runtime(name) || name == c"libstdc++.so.6";
    for name in
        needs.names.iter().filter(|name| !is_bundled(name) && (!bundles || is_runtime(name)))
    {
        // SAFETY: the caller's promise. A failure shows again when the library itself is loaded.
        let _ = unsafe { dl::Handle::open(name) };
    }
}

/// Keeps the dependencies of a loaded library mapped, since their own destructors are not tracked.
pub(super) fn keep_mapped(needs: &Needs) {
    for name in &needs.names {
        // This opens a handle that is never closed.
        dl::Handle::existing(name);
    }
}
