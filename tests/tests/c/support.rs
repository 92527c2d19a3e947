//! Compiling C against generated headers, and plugin files with any manifest.

use std::path::{Path, PathBuf};
use std::{env, fs};

use objsys::{Inspection, Interface, OpenError};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

/// The flags that choose a language.
pub type Language = [&'static str; 2];
pub const C: Language = ["-xc", "-std=c11"];
pub const CPP: Language = ["-xc++", "-std=c++17"];

/// Builds `tests/fixtures/c/NAME.c`, which can include `counter.h`, and `I`'s header as `NAME.h`.
pub fn build<I: Interface + ?Sized>(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let (header, text) = (NamedTempFile::new_in(folder).unwrap(), objsys::c_header::<I>().unwrap());
    fs::write(&header, &text).unwrap();
    let path = folder.join(format!("{name}.h"));
    // Windows refuses while another test has the file open, and that test wrote the same text.
    if let Err(error) = header.persist(&path) {
        assert!(fs::read_to_string(path).is_ok_and(|it| it == text), "{error}");
    }
    let flags = [
        "-std=c11",
        "-pedantic",
        "-fvisibility=hidden",
        if cfg!(target_vendor = "apple") { "-Wl,-dead_strip" } else { "-Wl,--gc-sections" },
        &format!("-I{}", folder.display()),
        &counter_include(),
    ];
    plugin_builder::c(format!("tests/fixtures/c/{name}.c"), &flags)
}

pub fn counter_include() -> String {
    format!("-I{}/plugins/tally-c", plugin_builder::workspace().display())
}

/// Checks `source` against the headers that the crate ships, with warnings as errors.
pub fn compile(language: Language, source: &str) -> Result<(), String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in objsys::C_INCLUDES {
        fs::write(folder.path().join(name), text).unwrap();
    }
    fs::write(folder.path().join("source"), source).unwrap();
    let mut compiler = if language == CPP { plugin_builder::cxx() } else { plugin_builder::cc() };
    compiler
        .args(language)
        .args(["-Wall", "-Wextra", "-pedantic", "-Wconversion", "-Werror"])
        .args(["-fsyntax-only", "-I.", "source"])
        .current_dir(&folder);
    let output = plugin_builder::tool_output(&mut compiler).unwrap();
    if output.status.success() {
        return Ok(());
    }
    Err(String::from_utf8_lossy(&output.stderr).into_owned())
}

#[track_caller]
pub fn assert_compiles(language: Language, source: &str) {
    if let Err(errors) = compile(language, source) {
        panic!("{errors}");
    }
}

/// Inspects a library that has this manifest, and that aborts if any of its code runs.
pub fn inspect(manifest: impl AsRef<[u8]>) -> Result<Inspection, OpenError> {
    const MARK: &[u8] = b"the manifest's place";
    let mut manifest = manifest.as_ref().to_vec();
    let fits = |room: &usize| manifest.len() < *room;
    let room = [1 << 15, 1 << 18, 17 << 20].into_iter().find(fits).unwrap();
    let blank = plugin_builder::c("tests/fixtures/c/blank.c", &[&format!("-DSECTION_SIZE={room}")]);
    let mut bytes = fs::read(blank).unwrap();
    let start = bytes.windows(MARK.len()).position(|it| it == MARK).unwrap();
    manifest.resize(manifest.len().max(MARK.len()), 0);
    bytes[start..][..manifest.len()].copy_from_slice(&manifest);
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    Inspection::of(&file)
}

pub fn method(name: &str, params: Value, returns: Value) -> Value {
    let signature = json!({"kind": "short", "params": params, "returns": returns});
    json!({"name": name, "key": "0123456789abcdef", "signature": signature})
}

pub fn class(name: &str, interface: &str, methods: Value) -> Value {
    json!({"name": name, "interfaces": [{"name": interface, "methods": methods}]})
}

pub fn manifest(classes: Value) -> String {
    json!({"abi": 1, "name": "made-up", "version": "1", "classes": classes}).to_string()
}

/// Compares `text` with a checked-in file, after writing it there if `OBJSYS_BLESS` is set.
#[track_caller]
pub fn assert_current(path: &str, text: &str) {
    let path = plugin_builder::workspace().join(path);
    if env::var_os("OBJSYS_BLESS").is_some() {
        fs::write(&path, text).unwrap();
    }
    let stale = format!("{} is stale; run this with OBJSYS_BLESS=1", path.display());
    assert!(fs::read_to_string(path).unwrap() == text, "{stale}");
}

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    use std::task::{Context, Poll, Wake, Waker};
    struct Unpark(std::sync::mpsc::Sender<()>);
    impl Wake for Unpark {
        fn wake(self: std::sync::Arc<Self>) {
            _ = self.0.send(());
        }
    }
    let (sender, woken) = std::sync::mpsc::channel();
    let waker = Waker::from(std::sync::Arc::new(Unpark(sender)));
    let mut future = std::pin::pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(value) => return value,
            Poll::Pending => woken.recv_timeout(objsys_tests::PATIENCE).unwrap(),
        }
    }
}
