//! What a plugin's file says, read without running any of it.

mod listing;
mod replacement;

use std::path::{Path, PathBuf};

use serde::{Serialize, Serializer};

pub use replacement::Replacement;

use crate::host::loader::{Hazard, OpenError, Snapshot};
use crate::host::manifest::Manifest;
use crate::host::source::read_manifest;
use crate::tools::header::{self, HeaderError};

/// A plugin's manifest and its unloading hazards. None of the plugin's code runs.
///
/// It prints as a listing for people, and serializes as the manifest with `path` and `hazards`
/// added. Text from the file has every control character spelled out.
///
/// ```no_run
/// use objsys::Inspection;
///
/// let (old, new) = (Inspection::of("libtally_v1.so")?, Inspection::of("libtally_v2.so")?);
/// println!("{new}");
///
/// let replacement = Inspection::check_replacement(&old, &new);
/// assert!(replacement.is_compatible(), "{replacement}");
/// # Ok::<(), objsys::OpenError>(())
/// ```
#[derive(Clone, Debug, Serialize)]
pub struct Inspection {
    #[serde(serialize_with = "lossy")]
    path: PathBuf,
    #[serde(flatten)]
    manifest: Manifest,
    hazards: Vec<Hazard>,
}

impl Inspection {
    /// Reads exactly this file, with the checks that [`Plugin::open`](crate::Plugin::open) makes
    /// before it loads one. The plugin may be for Linux, Windows or macOS, whichever this system is.
    pub fn of(path: impl AsRef<Path>) -> Result<Self, OpenError> {
        let path = path.as_ref();
        let snapshot = Snapshot::inspect(path)?;
        Ok(Self {
            path: path.to_owned(),
            manifest: read_manifest(path, &snapshot)?,
            hazards: snapshot.hazards(),
        })
    }

    /// The path that it was read from.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The name in its manifest.
    pub fn name(&self) -> &str {
        &self.manifest.name
    }

    /// The version in its manifest.
    pub fn version(&self) -> &str {
        &self.manifest.version
    }

    /// Whether it was built with `panic = "abort"`, so that a panic in it ends the process.
    pub fn aborts_on_panic(&self) -> bool {
        self.manifest.aborts_on_panic
    }

    /// The names of its classes.
    pub fn classes(&self) -> impl Iterator<Item = &str> {
        self.manifest.classes.iter().map(|it| it.name.as_str())
    }

    /// What in the file bears on unloading it.
    pub fn hazards(&self) -> &[Hazard] {
        &self.hazards
    }

    /// One C header for the interfaces of all its classes: see [`c_header`](crate::c_header).
    pub fn c_header(&self) -> Result<String, HeaderError> {
        header::generate(self.manifest.classes.iter().map(|it| &it.interfaces))
    }

    /// Says, for each class of `old`, whether a swap to `new` would be accepted.
    ///
    /// The rules for the class, its interface and its state are those of
    /// [`Registry::swap`](crate::Registry::swap), in a host that was built with `old`'s interface.
    /// Constructors and `restore` can still fail, since only running them would tell.
    pub fn check_replacement(old: &Self, new: &Self) -> Replacement {
        Replacement::check(&old.manifest, &new.manifest)
    }
}

fn lossy<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&path.display())
}
