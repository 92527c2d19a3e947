//! What a watcher reports.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use crate::host::error::Error;
use crate::host::swap::SwapReport;

/// What a [`Watcher`](super::Watcher) did about the file at `path`. It prints as one sentence.
///
/// ```
#[doc = include_str!("../../host/source/example.rs.in")]
/// use std::sync::{Arc, mpsc};
///
/// use objsys::watch::{WatchEvent, WatchOptions, Watcher};
///
/// let registry = Arc::new(Registry::new());
/// let (sender, events) = mpsc::channel();
/// let options = WatchOptions::new().on_event(move |event| _ = sender.send(event));
/// // SAFETY: only our own builds are ever put at that path.
/// let _watcher = unsafe { Watcher::file_with::<dyn Counter>(&registry, "hits", &v1_path, &options)? };
/// assert!(matches!(events.recv()?, WatchEvent::Loaded { .. }));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields are as their names say")]
pub enum WatchEvent {
    /// A build was loaded as a new object.
    #[non_exhaustive]
    Loaded { object: String, path: PathBuf },
    /// A build was swapped in.
    #[non_exhaustive]
    Swapped { object: String, path: PathBuf, report: SwapReport },
    /// A build could not be loaded or swapped in. If the object exists, its old version keeps
    /// serving.
    ///
    /// A swap that timed out waiting for calls is tried again later. Any other build is tried again
    /// when its file changes or is touched.
    #[non_exhaustive]
    Refused { object: String, path: PathBuf, error: Error },
    /// The file does not exist. If the object exists, it keeps serving.
    #[non_exhaustive]
    Missing { object: String, path: PathBuf },
    /// The object was unloaded, because its file was missing for the time that
    /// [`unload_after`](super::WatchOptions::unload_after) sets.
    #[non_exhaustive]
    Unloaded { object: String, path: PathBuf },
}

impl Display for WatchEvent {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Loaded { object, path } => {
                write!(f, "loaded `{object}` from {}", path.display())
            }
            Self::Swapped { object, path, report } => {
                write!(f, "swapped `{object}` to a new build of {}", path.display())?;
                if !report.unread_fields.is_empty() {
                    let fields = report.unread_fields.join("`, `");
                    write!(f, ", which did not read the saved fields `{fields}`")?;
                }
                Ok(())
            }
            Self::Refused { object, error, .. } => {
                write!(f, "refused a build for `{object}`: {error}")
            }
            Self::Missing { object, path } => {
                write!(f, "{} is missing, for `{object}`", path.display())
            }
            Self::Unloaded { object, path } => {
                write!(f, "unloaded `{object}`, since {} is gone", path.display())
            }
        }
    }
}
