//! Builds this workspace's plugins on demand, so that no example or test needs a separate build
//! step.
//!
//! A build that fails panics with the compiler's output.
//!
//! If `PLUGINS_ARE_BUILT` is set, nothing is built, and the files from an earlier run are used. That
//! lets tests run in a virtual machine that has no compiler.

mod target;
mod wine;

use std::collections::BTreeMap;
use std::env;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

pub use target::{TARGET, cc, command, cross_target, cxx, library_name};
pub use wine::tool_output;

/// The workspace's folder.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("two folders below the top")
}

/// Builds a package of the workspace, in the profile of the running program.
pub fn rust(package: &str) -> PathBuf {
    Cargo::new(package).build()
}

/// Builds a package as it was in the last release, with that release's objsys.
///
/// This needs git's history, which `cargo test` must do without. So mark the test `#[ignore]`,
/// put `released` in its path, and `.ci/checks/released-plugins.sh` will run it.
pub fn released(package: &str) -> PathBuf {
    Cargo::new(package).released().build()
}

/// The folder with the last release's files, for a test that builds other code against them.
pub fn released_sources() -> PathBuf {
    released("tally-v1");
    unpack_release(&plugins_folder())
}

/// Compiles a C or C++ file into a shared library. The path is relative to the workspace, and
/// `objsys.h` is on the include path.
pub fn c(source: impl AsRef<Path>, flags: &[&str]) -> PathBuf {
    let source = workspace().join(source);
    let is_cpp = source.extension().is_some_and(|extension| extension == "cpp");
    let name = source.file_stem().expect("a file").to_string_lossy();
    once(&name, (&source, flags), |scratch| {
        let output = scratch.join(library_name("c"));
        let mut compiler = if is_cpp { cxx() } else { cc() };
        compiler.args([
            "-shared", "-fPIC", "-g", "-O2", "-pthread", "-Wall", "-Wextra", "-Werror", "-I",
        ]);
        run(compiler
            .arg(workspace().join("objsys/include"))
            .arg(&source)
            .args(flags)
            .arg("-o")
            .arg(&output));
        output
    })
}

/// A build of a package with settings of its own.
#[derive(Hash)]
#[must_use]
pub struct Cargo {
    package: String,
    release: bool,
    released: bool,
    arguments: Vec<String>,
    rustc_arguments: Vec<String>,
}

impl Cargo {
    /// A build with the same settings that [`rust`] uses.
    pub fn new(package: &str) -> Self {
        let (package, release) = (package.to_owned(), !cfg!(debug_assertions));
        let (arguments, rustc_arguments) = Default::default();
        Self { package, release, released: false, arguments, rustc_arguments }
    }

    /// Chooses the release profile, or the debug one.
    pub fn release(self, release: bool) -> Self {
        Self { release, ..self }
    }

    /// Takes the sources from the last release, as [`released`] does.
    pub fn released(self) -> Self {
        Self { released: true, ..self }
    }

    /// Adds arguments for cargo, such as `--features`.
    pub fn args(mut self, arguments: &[&str]) -> Self {
        self.arguments.extend(arguments.iter().map(|&it| it.into()));
        self
    }

    /// Adds arguments for the last run of rustc only, so that dependencies are not rebuilt.
    pub fn rustc_args(mut self, arguments: &[&str]) -> Self {
        self.rustc_arguments.extend(arguments.iter().map(|&it| it.into()));
        self
    }

    /// Builds the package, and returns the library's path.
    pub fn build(&self) -> PathBuf {
        let name = self.package.replace('-', "_");
        once(&name, self, |target| {
            // The released sources get their own target folder. In a shared folder, cargo could
            // mistake one version of a package for the other.
            let (sources, target) = if self.released {
                let sources = unpack_release(target);
                (sources.clone(), sources.join("target"))
            } else {
                (workspace().to_owned(), target.to_owned())
            };
            let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
            // A sanitizer's flags are meant for the host, and would break the build of the macros.
            cargo
                .current_dir(sources)
                .env_remove("CARGO_BUILD_TARGET")
                .env_remove("RUSTC_WORKSPACE_WRAPPER")
                .env_remove("RUSTFLAGS")
                .env_remove("CARGO_ENCODED_RUSTFLAGS");
            cargo.args(["rustc", "--lib", "--package", &self.package, "--target-dir"]).arg(&target);
            cargo.args(cross_target().map(|it| format!("--target={it}")));
            cargo.args(self.release.then_some("--release")).args(&self.arguments);
            run(cargo.arg("--").args(&self.rustc_arguments));
            target
                .join(cross_target().unwrap_or_default())
                .join(if self.release { "release" } else { "debug" })
                .join(library_name(&name))
        })
    }
}

/// Puts the released commit's files in a folder of `parent`, unless they are there already.
fn unpack_release(parent: &Path) -> PathBuf {
    let commit = include_str!("../../../.ci/released").trim();
    let sources = parent.join(format!("released-{commit}"));
    if !sources.exists() {
        let (archive, partial) = (parent.join("released.tar"), parent.join("released-partial"));
        fs::create_dir_all(&partial).expect("cannot make the folder for the release");
        let mut git = Command::new("git");
        run(git.current_dir(workspace()).args(["archive", commit, "--output"]).arg(&archive));
        run(Command::new("tar").arg("-xf").arg(&archive).arg("-C").arg(&partial));
        fs::rename(partial, &sources).expect("cannot move the release into place");
    }
    sources
}

fn plugins_folder() -> PathBuf {
    let target = env::var_os("CARGO_TARGET_DIR").map_or("target".into(), PathBuf::from);
    workspace().join(target).join("plugins")
}

/// Runs `build` once in this process, and keeps its output where no other build overwrites it.
fn once(name: &str, settings: impl Hash, build: impl FnOnce(&Path) -> PathBuf) -> PathBuf {
    static BUILT: Mutex<BTreeMap<u64, PathBuf>> = Mutex::new(BTreeMap::new());
    let mut hasher = DefaultHasher::new();
    settings.hash(&mut hasher);
    let mut built = BUILT.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    let path = built.entry(hasher.finish()).or_insert_with_key(|key| {
        let target = plugins_folder();
        let folder = target.join(format!("built/{TARGET}/{key:016x}"));
        let (partial, path) = (folder.join("partial"), folder.join(library_name(name)));
        if env::var_os("PLUGINS_ARE_BUILT").is_some() {
            return path;
        }
        fs::create_dir_all(&folder).expect("cannot make the folder for plugins");
        // Other processes build here too, and may be reading the last result.
        let lock = File::create(target.join("lock")).expect("cannot make the lock file");
        lock.lock().expect("cannot lock the folder for plugins");
        let output = build(&target);
        // Windows may refuse to replace a file that is being read.
        if fs::read(&path).ok() != Some(fs::read(&output).expect("cannot read the plugin")) {
            fs::copy(output, &partial).expect("cannot copy the plugin");
            fs::rename(partial, &path).expect("cannot move the plugin into place");
        }
        path
    });
    path.clone()
}

fn run(command: &mut Command) {
    let output =
        tool_output(command).unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(
        output.status.success(),
        "{command:?} failed:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
}
