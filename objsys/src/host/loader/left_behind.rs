//! Adds up the resources that a registry's unmapped libraries have leaked, and warns as the totals
//! grow.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;
use std::sync::Mutex;

use serde::Serialize;

use super::LibraryStatus;
use crate::host::error::list;
use crate::host::wait::lock;
use crate::host::workers;

/// The most files that are listed. Past that, the file whose totals changed longest ago is dropped
/// from the list.
const FILE_LIMIT: usize = 64;
/// A leak of less memory than this causes no warning.
const LARGE: u64 = 1 << 20;

/// The resources that the unmapped versions of one file acquired and never released, added up over
/// those versions.
///
/// The totals count what the library's own code acquired. They do not count what other libraries
/// acquired on its behalf.
///
/// ```
/// for left in objsys::Registry::new().status().left_behind {
///     println!("{}: {left}", left.path.display());
/// }
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LeftBehind {
    /// The file, as it was named when it was opened.
    pub path: PathBuf,
    /// How many versions of the file left anything behind.
    pub versions: u64,
    /// How many file descriptors those versions left open.
    pub descriptors: u64,
    /// How many memory mappings those versions left.
    pub mappings: u64,
    /// The size of those mappings in bytes. Only part of that may be resident.
    pub mapped_bytes: u64,
    /// The bytes of heap that those versions allocated, minus the bytes that they freed.
    pub heap_bytes: u64,
    /// If the plugin has `free_leftovers`, the reason that these resources were still not freed.
    pub why_not_freed: Option<String>,
}

impl LeftBehind {
    /// A score that rises by one each time that the number of descriptors doubles, or that the
    /// leaked memory doubles past [`LARGE`]. Each rise causes a warning.
    fn severity(&self) -> u32 {
        let doublings = |amount: u64| u64::BITS - amount.leading_zeros();
        doublings(self.descriptors) + doublings((self.heap_bytes + self.mapped_bytes) / LARGE)
    }
}

/// Prints the amounts, but not the file's name.
impl Display for LeftBehind {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { versions, descriptors, mappings, mapped_bytes, heap_bytes, .. } = *self;
        let count = |n: u64, what: &str| format!("{n} {what}{}", if n == 1 { "" } else { "s" });
        let amounts = [
            (descriptors > 0).then(|| count(descriptors, "descriptor")),
            (mappings > 0)
                .then(|| format!("{} of {}", count(mappings, "mapping"), size(mapped_bytes))),
            (heap_bytes > 0).then(|| format!("{} of heap", size(heap_bytes))),
        ];
        let amounts = Vec::from_iter(amounts.into_iter().flatten());
        write!(f, "{} from {}", list(&amounts), count(versions, "version"))?;
        self.why_not_freed.iter().try_for_each(|why| write!(f, " (not freed, since {why})"))
    }
}

fn size(bytes: u64) -> String {
    let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
    match units.into_iter().find(|&(unit, _)| bytes >= unit) {
        Some((unit, name)) => format!("{:.1} {name}", bytes as f64 / unit as f64),
        None => format!("{bytes} bytes"),
    }
}

/// One registry's totals.
#[derive(Default)]
pub(crate) struct LeftBehindLog(Mutex<Log>);

#[derive(Default)]
struct Log {
    /// The libraries that have not been counted yet, because they were still mapped at the last
    /// update.
    mapped: Vec<LibraryStatus>,
    /// The totals for each file, with the most recently changed file last.
    totals: Vec<LeftBehind>,
}

impl LeftBehindLog {
    pub(crate) fn follow(&self, library: &LibraryStatus) {
        lock(&self.0).mapped.push(library.clone());
    }

    /// Counts the libraries that have been unmapped since the last call.
    pub(crate) fn update(&self) {
        let mut log = lock(&self.0);
        let Log { mapped, totals } = &mut *log;
        let mut worse = Vec::new();
        for library in mapped.extract_if(.., |library| library.0.left_behind().is_some()) {
            let Some(left) = library.0.left_behind() else { continue };
            if left.descriptors == 0 && left.mappings == 0 && left.heap_bytes == 0 {
                continue;
            }
            let mut total = match totals.iter().position(|it| it.path == library.path()) {
                Some(index) => totals.remove(index),
                None => LeftBehind { path: library.path().to_owned(), ..LeftBehind::default() },
            };
            let severity = total.severity();
            total.versions += 1;
            total.descriptors += left.descriptors as u64;
            total.mappings += left.mappings as u64;
            total.mapped_bytes += left.mapped_bytes;
            total.heap_bytes += left.heap_bytes;
            total.why_not_freed.clone_from(&left.why_not_freed);
            worse.extend((total.severity() > severity).then(|| total.clone()));
            totals.push(total);
        }
        totals.drain(..totals.len().saturating_sub(FILE_LIMIT));
        drop(log);
        worse.iter().for_each(|total| workers::contain(|| warn(total)));
    }

    pub(crate) fn totals(&self) -> Vec<LeftBehind> {
        self.update();
        lock(&self.0).totals.clone()
    }
}

fn warn(total: &LeftBehind) {
    let LeftBehind { descriptors, mappings, mapped_bytes, heap_bytes, .. } = *total;
    let cure = match total.why_not_freed {
        Some(_) => "free them in `on_unload`",
        None => "free them in `on_unload`, or set `free_leftovers` in `export!`",
    };
    tracing::warn!(
        path = %total.path.display(),
        descriptors,
        mappings,
        mapped_bytes,
        heap_bytes,
        "an unloaded plugin has left behind {total}; {cure}"
    );
}
