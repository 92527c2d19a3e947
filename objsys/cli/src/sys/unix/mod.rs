//! Linux, macOS and other Unix systems.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

/// A channel on which a child can report, and the standard input to give that child. A read fails
/// when the child has been silent for `timeout`.
pub fn channel_from_child(timeout: Duration) -> io::Result<(Box<dyn Read>, Stdio)> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_read_timeout(Some(timeout))?;
    Ok((Box::new(ours), OwnedFd::from(theirs).into()))
}

/// The child's end of [`channel_from_child`].
pub fn channel_to_parent() -> io::Result<File> {
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// The signal that ended a process, if one did.
pub fn fatal_signal(status: ExitStatus) -> Option<i32> {
    status.signal()
}

/// Has this process killed when its parent ends.
pub fn die_with_parent() {
    cfg_select! {
        all(target_os = "linux", not(objsys_plain)) => {
            // SAFETY: this option takes a signal's number, and touches no memory.
            unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) };
        }
        _ => {
            // The parent never writes to the channel, so reading ends only when the parent does.
            std::thread::spawn(|| {
                let _ = channel_to_parent().and_then(|mut it| io::copy(&mut it, &mut io::sink()));
                // SAFETY: it has no preconditions.
                unsafe { libc::raise(libc::SIGKILL) };
            });
        }
    }
}

/// The absolute path of a file that exists.
pub fn full_path(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize()
}
