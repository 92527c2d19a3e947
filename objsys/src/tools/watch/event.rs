//! What a watcher reports.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use crate::host::error::Error;
use crate::host::swap::SwapReport;

/// What a [`Watcher`](super::Watcher) did about the file at `path`. It prints as one sentence.
#[derive(Debug)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields are as their names say")]
pub enum WatchEvent {
    /// A build became a new object.
    #[non_exhaustive]
    Loaded { object: String, path: PathBuf },
    /// A build was swapped in.
    #[non_exhaustive]
    Swapped { object: String, path: PathBuf, report: SwapReport },
    /// A build did not go in, and what was serving serves on. A swap that timed out is tried again
    /// later; any other build, when its file is touched.
    #[non_exhaustive]
    Refused { object: String, path: PathBuf, error: Error },
    /// There is no file. What was serving serves on.
    #[non_exhaustive]
    Missing { object: String, path: PathBuf },
    /// The file was gone for as long as [`unload_after`](super::WatchOptions::unload_after) allows.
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
