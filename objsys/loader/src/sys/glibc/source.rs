//! The file that the dynamic loader maps a library from, and its name.

use std::collections::BTreeSet;
use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::dl;
use super::fork::{ForkLock, Global};

/// The names that are in use, or about to be. If a name were used twice, the dynamic loader would
/// return the first library instead of loading the second.
struct Names(BTreeSet<CString>);

impl Global for Names {
    fn instance() -> &'static ForkLock<Self> {
        static NAMES: ForkLock<Names> = ForkLock::new(Names(BTreeSet::new()));
        &NAMES
    }
}

/// A file that is kept open while its library is mapped.
pub(crate) struct Source {
    pub(super) name: CString,
    file: ManuallyDrop<File>,
    inode: (u64, u64),
}

fn inode(metadata: io::Result<fs::Metadata>) -> io::Result<(u64, u64)> {
    metadata.map(|it| (it.dev(), it.ino()))
}

impl Source {
    /// `path` is the path of `file`. A file that lives only in memory has no path, and gets one in
    /// /proc.
    pub(super) fn new(file: File, path: Option<&Path>) -> io::Result<Self> {
        let own = inode(file.metadata())?;
        let path = path.map_or_else(|| path_in_proc(&file, own), |path| Ok(path.to_owned()))?;
        let (folder, last) = (path.parent().unwrap_or(&path), path.file_name().unwrap_or_default());
        // If the host closes descriptors that it does not own, a descriptor's number, and so this
        // name, can be reused while its library is still loaded. Each extra `./` gives the same
        // file another name.
        let mut folder = folder.to_owned();
        loop {
            let name = CString::new(folder.join(last).as_os_str().as_bytes())?;
            if dl::extent(&name).is_none() && Names::lock().0.insert(name.clone()) {
                return Ok(Self { name, file: ManuallyDrop::new(file), inode: own });
            }
            folder.push(".");
        }
    }
}

/// The path of `file` in /proc. It contains the process id rather than `self`, so that a debugger
/// can open it. Once the main thread has exited, the process's folder lists no descriptors, and
/// this thread's folder is used instead.
fn path_in_proc(file: &File, own: (u64, u64)) -> io::Result<std::path::PathBuf> {
    let try_link = |link: &str| {
        // Not `getpid`: /proc may belong to another PID namespace.
        let path =
            Path::new("/proc").join(fs::read_link(link)?).join(format!("fd/{}", file.as_raw_fd()));
        if inode(fs::metadata(&path))? == own {
            Ok(path)
        } else {
            Err(io::ErrorKind::NotFound.into())
        }
    };
    try_link("/proc/self")
        .or_else(|_: io::Error| try_link("/proc/thread-self"))
        .map_err(|error| io::Error::new(error.kind(), format!("/proc is needed: {error}")))
}

impl Drop for Source {
    fn drop(&mut self) {
        Names::lock().0.remove(&self.name);
        // If the host has closed the descriptor, its number may be another file's by now.
        if inode(self.file.metadata()).is_ok_and(|now| now == self.inode) {
            // SAFETY: the file is not used again.
            unsafe { ManuallyDrop::drop(&mut self.file) };
        }
    }
}
