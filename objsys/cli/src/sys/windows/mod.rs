//! Windows.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::os::windows::io::AsHandle;
use std::path::{self, Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::sync::Once;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{ptr, thread};

use windows_sys::Win32::System::Diagnostics::Debug::{
    SEM_FAILCRITICALERRORS, SEM_NOGPFAULTERRORBOX, SetErrorMode,
};
use windows_sys::Win32::System::JobObjects::{
    AssignProcessToJobObject, CreateJobObjectW, JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE,
    JOBOBJECT_EXTENDED_LIMIT_INFORMATION, JobObjectExtendedLimitInformation,
    SetInformationJobObject,
};
use windows_sys::Win32::System::Threading::GetCurrentProcess;

/// A channel on which a child can report, and the standard input to give that child. A read fails
/// when the child has been silent for `timeout`.
pub fn channel_from_child(timeout: Duration) -> io::Result<(Box<dyn Read>, Stdio)> {
    static PREPARED: Once = Once::new();
    PREPARED.call_once(prepare_for_children);

    // A pipe has no timeout, so another thread does the reading.
    let (mut ours, theirs) = io::pipe()?;
    let (sender, chunks) = mpsc::channel();
    thread::Builder::new().spawn(move || {
        let mut chunk = [0; 4096];
        while let Ok(length @ 1..) = ours.read(&mut chunk)
            && sender.send(chunk[..length].to_vec()).is_ok()
        {}
    })?;
    Ok((Box::new(Channel { chunks, current: Cursor::default(), timeout }), theirs.into()))
}

struct Channel {
    chunks: Receiver<Vec<u8>>,
    current: Cursor<Vec<u8>>,
    timeout: Duration,
}

impl Read for Channel {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 {
            self.current = match self.chunks.recv_timeout(self.timeout) {
                Ok(chunk) => Cursor::new(chunk),
                Err(RecvTimeoutError::Timeout) => return Err(io::ErrorKind::TimedOut.into()),
                Err(RecvTimeoutError::Disconnected) => return Ok(0),
            };
        }
        self.current.read(buffer)
    }
}

/// Has Windows end this process's children when it ends, and show no dialog box if one crashes.
/// Children inherit both the job and the error mode.
fn prepare_for_children() {
    let mut limits = JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
    limits.BasicLimitInformation.LimitFlags = JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE;
    let size = size_of_val(&limits) as u32;
    // SAFETY: `limits` has this size. The job's only handle is closed when the process ends, and a
    // call that gets no handle fails.
    unsafe {
        SetErrorMode(SEM_FAILCRITICALERRORS | SEM_NOGPFAULTERRORBOX);
        let job = CreateJobObjectW(ptr::null(), ptr::null());
        SetInformationJobObject(
            job,
            JobObjectExtendedLimitInformation,
            (&raw const limits).cast(),
            size,
        );
        AssignProcessToJobObject(job, GetCurrentProcess());
    }
}

/// The child's end of [`channel_from_child`].
pub fn channel_to_parent() -> io::Result<File> {
    Ok(io::stdin().as_handle().try_clone_to_owned()?.into())
}

/// Windows has no signals. A crash shows in the exit code.
pub fn fatal_signal(_: ExitStatus) -> Option<i32> {
    None
}

/// The parent has seen to this, in [`prepare_for_children`].
pub fn die_with_parent() {}

/// The absolute path of a file that exists. A canonical one would begin with `\\?\`, which many tools
/// refuse.
pub fn full_path(path: &Path) -> io::Result<PathBuf> {
    path::absolute(path)
}
