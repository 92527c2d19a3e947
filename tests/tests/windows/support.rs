//! Small C libraries, and what Windows says of this process.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::{env, fs, iter, process, ptr};

use objsys_loader::{Holder, Library, LibraryStatus, LoadOptions, Snapshot, State};
use objsys_tests::{PATIENCE, eventually};
use tempfile::TempDir;
use windows_sys::Win32::Foundation::GetHandleInformation;
use windows_sys::Win32::System::LibraryLoader::GetModuleFileNameW;
use windows_sys::Win32::System::ProcessStatus::K32EnumProcessModules;
use windows_sys::Win32::System::Threading::{
    FlsAlloc, FlsFree, GetCurrentProcess, TlsAlloc, TlsFree,
};

/// What each C library begins with. It counts in, and waits for, the words that `call` gives it.
const PRELUDE: &str = "
    #define WIN32_LEAN_AND_MEAN
    #include <windows.h>
    #include <process.h>
    #include <stdlib.h>
    #define EXPORT __declspec(dllexport)
    typedef volatile LONG64 *Word;
    static void count(void *word) { if (word) InterlockedIncrement64(word); }
    static DWORD WINAPI await(void *word) { while (!*(Word)word) Sleep(1); return 0; }
";

/// The flags for a library with no C runtime, whose entry point is its `DllMain`. It has no TLS
/// callbacks, like most C from Microsoft's compiler. MinGW's runtime always brings some.
pub const NO_CALLBACKS: &[&str] = &["-nostdlib", "-Wl,--entry=DllMain", "-lkernel32"];

/// A folder to build small C libraries in.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    #[track_caller]
    pub fn build(&self, name: &str, source: &str, flags: &[&str]) -> PathBuf {
        fs::write(self.path("source.c"), PRELUDE.to_owned() + source).unwrap();
        let mut cc = plugin_builder::cc();
        cc.args(["-shared", "-w", "-o", name, "source.c"]).args(flags).current_dir(&self.0);
        let output = plugin_builder::tool_output(&mut cc).unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        self.path(name)
    }
}

#[track_caller]
pub fn load_with(path: &Path, options: &LoadOptions) -> Result<Library, objsys_loader::Error> {
    // SAFETY: the tests load only their own libraries.
    unsafe { Snapshot::take(path, None)?.load(options) }
}

#[track_caller]
pub fn load(path: &Path) -> Library {
    load_with(path, &LoadOptions::new()).unwrap()
}

/// Builds `source` and loads it.
#[track_caller]
pub fn library(source: &str) -> Library {
    load(&Folder::new().build("subject.dll", source, &[]))
}

/// A word that C code counts in, or waits for.
#[derive(Clone, Copy)]
pub struct Word(&'static AtomicI64);

impl Word {
    pub fn new() -> Self {
        Self(Box::leak(Box::default()))
    }

    pub fn get(self) -> i64 {
        self.0.load(SeqCst)
    }

    pub fn set(self) {
        self.0.store(1, SeqCst);
    }
}

/// A call of the library's function `name` with `word`, for use while the library is open.
pub fn call(library: &Library, name: &str, word: Word) -> impl Fn() + Clone + Send + use<> {
    // SAFETY: every function that the tests call has this type.
    let function = *unsafe { library.get::<extern "C" fn(&AtomicI64)>(name) }.unwrap();
    move || function(word.0)
}

#[track_caller]
pub fn await_unmapped(status: &LibraryStatus) {
    assert_eq!((status.wait(PATIENCE), mapped_copies()), (State::Unmapped, 0));
}

#[track_caller]
pub fn await_holder(status: &LibraryStatus, holder: Holder) {
    let expected = State::Retired(vec![holder]);
    eventually(&format!("the state is {expected:?}"), || status.state() == expected);
    assert_eq!(mapped_copies(), 1);
}

/// Closes `library`, and returns why it stays mapped for good.
#[track_caller]
pub fn reason_to_stay(library: Library) -> String {
    match library.close().wait(PATIENCE) {
        State::Retired(ref holders) if let [Holder::Permanent(reason)] = &holders[..] => {
            reason.clone()
        }
        state => panic!("{state:?}"),
    }
}

/// The files of all loaded modules.
pub fn modules() -> Vec<String> {
    let (mut modules, mut size) = ([ptr::null_mut(); 4096], 0);
    let name = |&module| {
        let mut name = [0; 1024];
        // SAFETY: `name` has this length.
        let length = unsafe { GetModuleFileNameW(module, name.as_mut_ptr(), name.len() as u32) };
        String::from_utf16_lossy(&name[..length as usize])
    };
    // SAFETY: `modules` has this size.
    let listed = unsafe {
        K32EnumProcessModules(
            GetCurrentProcess(),
            modules.as_mut_ptr(),
            size_of_val(&modules) as u32,
            &mut size,
        )
    };
    assert_ne!(listed, 0);
    modules[..size as usize / size_of::<usize>()].iter().map(name).collect()
}

pub fn mapped_copies() -> usize {
    modules().iter().filter(|path| path.contains("objsys-mapped-")).count()
}

/// The copies in the temporary folder that have this process's number.
pub fn temporary_copies() -> usize {
    let prefix = format!("objsys-mapped-{}-", process::id());
    let entries = fs::read_dir(env::temp_dir()).unwrap().flatten();
    entries.filter(|it| it.file_name().to_string_lossy().starts_with(&prefix)).count()
}

/// How many more indexes `TlsAlloc` and `FlsAlloc` can give.
pub fn free_indexes() -> [usize; 2] {
    let count = |allocate: &dyn Fn() -> u32, free: unsafe extern "system" fn(u32) -> i32| {
        let indexes: Vec<_> =
            iter::repeat_with(allocate).take_while(|&it| it != u32::MAX).collect();
        // SAFETY: these indexes were just allocated, and are not used.
        indexes.into_iter().filter(|&index| unsafe { free(index) } != 0).count()
    };
    // SAFETY: neither has preconditions.
    unsafe { [count(&|| TlsAlloc(), TlsFree), count(&|| FlsAlloc(None), FlsFree)] }
}

/// The number of open handles. Each value is tried, since wine does not count them.
pub fn open_handles() -> usize {
    // SAFETY: it only looks the value up.
    let is_open = |handle: &usize| unsafe { GetHandleInformation(*handle as _, &mut 0) } != 0;
    (4..1 << 14).step_by(4).filter(is_open).count()
}
