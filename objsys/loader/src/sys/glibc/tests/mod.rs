//! Tests of the loader alone, on small C libraries.

mod files;
mod retirement;
mod signals;
mod validation;

use std::ffi::CStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, mem, thread};

use tempfile::TempDir;

use crate::{Error, Library, LibraryStatus, LoadOptions, Snapshot, State};

/// Long enough for a loaded machine. Only a failing test waits this long.
const TIMEOUT: Duration = Duration::from_secs(30);

/// A folder to build libraries in.
struct Workshop(TempDir);

impl Workshop {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn build(&self, name: &str, source: &str, flags: &[&str]) -> PathBuf {
        fs::write(self.path("source.c"), source).unwrap();
        let status = Command::new(std::env::var_os("TARGET_CC").unwrap_or("cc".into()))
            .current_dir(&self.0)
            .args(["-shared", "-fPIC", "-pthread", "-o", name, "source.c"])
            .args(flags)
            .status();
        assert!(status.unwrap().success());
        self.path(name)
    }
}

fn try_load(path: &Path, options: LoadOptions) -> Result<Library, Error> {
    // SAFETY: the tests load only their own libraries.
    unsafe { Snapshot::take(path, None)?.load(&options) }
}

fn load(path: &Path) -> Library {
    try_load(path, LoadOptions::default()).unwrap()
}

/// Every function in the tests' libraries is `long f(long)`.
fn function(library: &Library, name: &CStr) -> extern "C" fn(isize) -> isize {
    // SAFETY: that is its type. Each test keeps the library mapped while it calls.
    unsafe { mem::transmute(library.symbol(name).unwrap()) }
}

fn retire(library: Library) -> LibraryStatus {
    library.status()
}

#[track_caller]
fn await_state(status: &LibraryStatus, expected: State) {
    let start = Instant::now();
    while status.state() != expected {
        assert!(start.elapsed() < TIMEOUT, "{status:?} never became {expected:?}");
        thread::sleep(Duration::from_micros(200));
    }
}

/// Asks the kernel whether a library built by a [`Workshop`] is mapped.
fn is_mapped(name: &str) -> bool {
    fs::read_to_string("/proc/self/maps").unwrap().contains(&format!("/memfd:{name} "))
}
