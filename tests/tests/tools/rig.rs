//! A folder, a registry and a watcher's events.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use counter::Counter;
use objsys::Registry;
use objsys::watch::{WatchEvent, WatchOptions, Watcher};
use objsys_tests::PATIENCE;
use tempfile::TempDir;

/// The bytes of `tally-v1` or `tally-v2`.
pub fn build(version: u32) -> Vec<u8> {
    fs::read(plugin_builder::rust(&format!("tally-v{version}"))).unwrap()
}

/// The tests name libraries as Linux does. This gives the name on this system.
pub fn native(name: &str) -> String {
    name.replace("liba.so", &plugin_builder::library_name("a"))
        .replace(".so", std::env::consts::DLL_SUFFIX)
}

pub struct Rig {
    pub registry: Arc<Registry>,
    /// They poll too seldom to matter, so that only notifications can pass a test.
    pub options: WatchOptions,
    events: Receiver<WatchEvent>,
    folder: TempDir,
}

impl Rig {
    pub fn new() -> Self {
        let (sender, events) = mpsc::channel();
        Self {
            registry: Arc::new(Registry::new()),
            options: WatchOptions::new()
                .poll(Duration::MAX)
                .on_event(move |event| _ = sender.send(event)),
            events,
            folder: tempfile::tempdir().unwrap(),
        }
    }

    pub fn with(mut self, change: impl FnOnce(WatchOptions) -> WatchOptions) -> Self {
        self.options = change(self.options);
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(native(name))
    }

    /// Writes a file in place, making its folders.
    pub fn write(&self, name: &str, bytes: &[u8]) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    /// Puts a file there in one step, however slow this thread is.
    pub fn publish(&self, name: &str, bytes: &[u8]) {
        fs::rename(self.write(".partial", bytes), self.path(name)).unwrap();
    }

    pub fn watch(&self, name: &str) -> Watcher {
        // SAFETY: only the sample plugins are ever there.
        unsafe {
            Watcher::file_with::<dyn Counter>(
                &self.registry,
                "hits",
                self.path(name),
                &self.options,
            )
        }
        .unwrap()
    }

    pub fn watch_folder(&self, folder: &Path) -> Result<Watcher, objsys::Error> {
        // SAFETY: only the sample plugins are ever there.
        unsafe { Watcher::folder_with::<dyn Counter>(&self.registry, folder, &self.options) }
    }

    /// Watches a file that holds version 1, and gives the object a total of 7.
    #[track_caller]
    pub fn serve(&self, name: &str) -> Watcher {
        let watcher = self.watch(name);
        let counter = self.registry.get::<dyn Counter>("hits").unwrap();
        counter.add(7).unwrap();
        self.expect("loaded `hits`");
        watcher
    }

    /// The next event has these words.
    #[track_caller]
    pub fn expect(&self, words: &str) -> String {
        let event = self.events.recv_timeout(PATIENCE).expect(words).to_string();
        assert!(event.contains(words), "expected {words:?}, got {event:?}");
        event
    }

    /// The next events are one swap to this version, with the total kept. A slow machine may also
    /// see a file that is being replaced as missing or unfinished.
    #[track_caller]
    pub fn expect_swap_to(&self, version: u32) {
        loop {
            match self.events.recv_timeout(PATIENCE).expect("no swap") {
                WatchEvent::Swapped { .. } => break,
                WatchEvent::Missing { .. } | WatchEvent::Refused { .. } => {}
                other => panic!("expected a swap, got {other}"),
            }
        }
        self.expect_serving(version);
        self.expect_silence();
    }

    #[track_caller]
    pub fn expect_serving(&self, version: u32) {
        let counter = self.registry.get::<dyn Counter>("hits").unwrap();
        assert_eq!(counter.describe("").unwrap(), format!("v{version} at 7"));
    }

    /// Nothing happens for many times the settling time.
    #[track_caller]
    pub fn expect_silence(&self) {
        if let Ok(event) = self.events.recv_timeout(Duration::from_millis(300)) {
            panic!("expected nothing, got {event}");
        }
    }
}
