//! The `careless` plugin, and what the kernel says of this process.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};
use std::{env, fmt, fs, iter, mem, panic, thread};

use objsys::{Error, Handle, Holder, Registry};
use objsys_tests::{PATIENCE, open};
use plugin_builder::Cargo;
use tempfile::TempDir;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::habits::{Habits, Signals};
pub use crate::pool::Pool;

/// The name of the object under test.
pub const NAME: &str = "subject";

pub static SIGNALS: LazyLock<Signals> = LazyLock::new(Signals::default);

pub fn signals() -> u64 {
    &raw const *SIGNALS as u64
}

/// The debug build of the plugin, which has line numbers.
pub fn careless() -> PathBuf {
    careless_with(&[])
}

/// A small build, by GNU ld.
pub fn stripped() -> PathBuf {
    careless_with(&["-Cstrip=symbols", "-Clink-arg=-fuse-ld=bfd"])
}

pub fn careless_with(rustc_args: &[&str]) -> PathBuf {
    Cargo::new("careless").release(false).rustc_args(rustc_args).build()
}

/// A build of the plugin whose version can be changed without compiling it again.
pub struct Stamped {
    bytes: Vec<u8>,
    digits: usize,
}

impl Stamped {
    pub fn new(path: &Path) -> Self {
        const STAMP: &[u8] = b"careless version ";
        let bytes = fs::read(path).unwrap();
        let digits = bytes.windows(STAMP.len()).position(|it| it == STAMP).unwrap() + STAMP.len();
        Self { bytes, digits }
    }

    pub fn version(&mut self, version: u32) -> &[u8] {
        self.bytes[self.digits..][..4].copy_from_slice(format!("{version:04}").as_bytes());
        &self.bytes
    }
}

/// A registry with one object, made from `path`.
pub fn serve(path: impl AsRef<Path>) -> (Registry, Handle<dyn Habits>) {
    let registry = Registry::new();
    let handle = registry.load::<dyn Habits>(NAME, open(path)).unwrap();
    (registry, handle)
}

/// Unloads the object, and checks with the kernel that no library is left.
#[track_caller]
pub fn unload_wholly(registry: &Registry) {
    registry.unload(NAME).unwrap().wait(PATIENCE).unwrap();
    assert_eq!(mapped_libraries(), 0);
}

/// Unloads the object, and returns why its code stays mapped for good.
#[track_caller]
pub fn reason_to_stay(registry: &Registry) -> String {
    let error = registry.unload(NAME).unwrap().wait(PATIENCE).unwrap_err();
    assert!(mapped_libraries() > 0);
    match &error {
        Error::StillHeld { holders, .. }
            if holders.iter().all(|it| matches!(it, Holder::Loader(_))) =>
        {
            error.to_string()
        }
        _ => panic!("{error}"),
    }
}

pub fn mappings() -> Vec<String> {
    // The first is empty once the main thread has exited. qemu-user translates only the first.
    let mut lists =
        ["/proc/self/maps", "/proc/thread-self/maps"].map(fs::read_to_string).into_iter();
    let list = lists.find_map(|list| list.ok().filter(|it| !it.is_empty())).unwrap();
    list.lines().map(str::to_owned).collect()
}

/// The number of mappings of files. The kernel lists shared anonymous memory as `/dev/zero`.
pub fn mapped_files() -> usize {
    mappings().iter().filter(|line| line.contains('/') && !line.contains("/dev/zero")).count()
}

/// The number of private copies that have code mapped.
pub fn mapped_libraries() -> usize {
    mappings().iter().filter(|line| line.contains("/memfd:") && line.contains("r-xp")).count()
}

pub fn descriptors() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}

pub fn free_keys() -> usize {
    let mut key = 0;
    // SAFETY: `key` is valid for writes.
    let create = || (unsafe { libc::pthread_key_create(&mut key, None) } == 0).then_some(key);
    let keys: Vec<_> = iter::from_fn(create).collect();
    // SAFETY: these keys were just created, and are not used.
    keys.into_iter().filter(|&key| unsafe { libc::pthread_key_delete(key) } == 0).count()
}

pub const SUBJECT: &str = "OBJSYS_TEST_SUBJECT";

/// For a test that watches a host from outside: a command that runs the same test again, under
/// `wrapper` if there is one, with [`as_host`] giving it `plugin`.
pub fn host_process(wrapper: &[&str], plugin: &Path) -> Command {
    let host = plugin_builder::command(env::current_exe().unwrap());
    let mut words = wrapper.iter().map(OsStr::new).chain([host.get_program()]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words).args(host.get_args()).arg(thread::current().name().unwrap());
    command.args(["--exact", "--nocapture", "--include-ignored"]).env(SUBJECT, plugin);
    command
}

/// The plugin to load, if this process came from [`host_process`].
pub fn as_host() -> Option<PathBuf> {
    env::var_os(SUBJECT).map(PathBuf::from)
}

#[track_caller]
pub fn succeeds(command: &mut Command) {
    let output = command.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} ended with {}:\n{printed}", output.status);
}

/// Runs `test` in a forked child, for when it loads libraries that stay for good.
#[track_caller]
pub fn in_child(test: impl FnOnce()) {
    // SAFETY: an isolated test has no other thread that takes a lock which objsys does not mind.
    match unsafe { libc::fork() } {
        0 => finish_child(test),
        child => await_child(child),
    }
}

/// Ends a forked child, with success if `test` does not panic.
pub fn finish_child(test: impl FnOnce()) -> ! {
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(test));
    // SAFETY: it ends the process.
    unsafe { libc::_exit(outcome.is_err().into()) }
}

#[track_caller]
pub fn await_child(child: libc::pid_t) {
    let mut status = -1;
    // SAFETY: `status` is valid for writes.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    assert_eq!(status, 0);
}

/// A folder to build small C libraries in.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Builds `source`, with the usual headers included.
    #[track_caller]
    pub fn build(&self, name: &str, source: &str, flags: &[&str]) -> PathBuf {
        let headers = "dirent dlfcn errno fcntl libgen pthread signal stdio stdlib string syslog \
            sys/epoll sys/eventfd sys/mman time unistd wchar";
        let includes: String =
            headers.split(' ').map(|it| format!("#include <{it}.h>\n")).collect();
        fs::write(self.path("source.c"), includes + source).unwrap();
        let mut cc = plugin_builder::cc();
        cc.args(["-shared", "-fPIC", "-pthread", "-w", "-D_GNU_SOURCE", "-o", name, "source.c"]);
        succeeds(cc.args(flags).args(["-Wl,--as-needed", "-ldl", "-lrt"]).current_dir(&self.0));
        self.path(name)
    }
}

/// A word that C code can wait for.
pub struct Flag(&'static AtomicI64);

impl Flag {
    pub fn new() -> Self {
        Self(Box::leak(Box::default()))
    }

    pub fn address(&self) -> i64 {
        self.0.as_ptr() as i64
    }

    pub fn set(&self) {
        self.0.store(1, SeqCst);
    }
}

/// The warnings of this process.
#[derive(Clone, Default)]
pub struct Warnings(Arc<Mutex<Vec<String>>>);

impl Warnings {
    pub fn collect() -> Self {
        let warnings = Self::default();
        let subscriber = tracing_subscriber::registry().with(warnings.clone());
        tracing::subscriber::set_global_default(subscriber).unwrap();
        warnings
    }

    pub fn take(&self) -> Vec<String> {
        mem::take(&mut self.0.lock().unwrap())
    }
}

impl<S: tracing::Subscriber> Layer<S> for Warnings {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        if *event.metadata().level() == tracing::Level::WARN {
            let mut text = String::new();
            event.record(&mut |_: &tracing::field::Field, value: &dyn fmt::Debug| {
                text += &format!("{value:?} ");
            });
            self.0.lock().unwrap().push(text);
        }
    }
}
