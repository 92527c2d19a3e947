//! Reads a plugin's file without running any of its code.

mod listing;
mod replacement;

use std::path::{Path, PathBuf};

use serde::{Serialize, Serializer};

pub use replacement::Replacement;

use crate::host::loader::{Hazard, OpenError, Snapshot};
use crate::host::manifest::Manifest;
use crate::host::source::read_manifest;
use crate::tools::header::{self, HeaderError};

/// A plugin's manifest and its unloading hazards, read from its file without running any of its
/// code.
///
/// It prints as a listing for people to read. It serializes as the manifest, with the fields `path`
/// and `hazards` added. Control characters in text from the file are escaped.
///
/// ```
#[doc = include_str!("../../host/source/example.rs.in")]
/// let inspection = objsys::Inspection::of(&v1_path)?;
/// assert_eq!(inspection.name(), "tally-v1");
/// println!("{inspection}");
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
    /// Reads the plugin at `path`, with the same checks that [`Plugin::open`](crate::Plugin::open)
    /// makes before it loads a file. On any system, it can read plugins for Linux, Windows and
    /// macOS.
    ///
    /// # Errors
    ///
    /// The file cannot be read, is not a complete shared library, or has no valid manifest.
    /// [`OpenError::kind`] says which.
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

    /// The properties of the file that affect unloading the plugin.
    pub fn hazards(&self) -> &[Hazard] {
        &self.hazards
    }

    /// Generates one C header for the interfaces of all the plugin's classes. See
    /// [`c_header`](crate::c_header).
    ///
    /// # Errors
    ///
    /// An interface requires a method that C cannot implement.
    ///
    /// # Examples
    ///
    /// ```
    #[doc = include_str!("../../host/source/example.rs.in")]
    /// let header = objsys::Inspection::of(&v1_path)?.c_header()?;
    /// assert!(header.contains("Counter_add_fn"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn c_header(&self) -> Result<String, HeaderError> {
        header::generate(self.manifest.classes.iter().map(|it| &it.interfaces))
    }

    /// Says, for each class of `old`, whether a swap to `new` would be accepted.
    ///
    /// It applies the rules of [`Registry::swap`](crate::Registry::swap) for the class, its
    /// interface and its state, and assumes that the host was built with `old`'s interface. A real
    /// swap can still fail in a constructor or in `restore`, since this check runs neither. See
    /// [`Replacement`] for an example.
    pub fn check_replacement(old: &Self, new: &Self) -> Replacement {
        Replacement::check(&old.manifest, &new.manifest)
    }
}

fn lossy<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&path.display())
}
