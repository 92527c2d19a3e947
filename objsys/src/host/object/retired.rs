//! Lists the versions and libraries that are retired but still exist, and what keeps each one.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock, Mutex};

use serde::Serialize;

use super::handed_out::HandedOut;
use super::lifetime::{HoldTable, Lifetime};
use crate::host::events::Origin;
use crate::host::loader::{Holder, LibraryStatus, Mapping};
use crate::host::wait::lock;
use crate::plugin::cpu;

/// Reads the current CPU, which chooses the row of [`HOLDS`].
pub(super) static CPU: LazyLock<cpu::Reader> = LazyLock::new(cpu::Reader::new);
/// The table in which a version's holds are counted, once two of them have overlapped.
pub(super) static HOLDS: LazyLock<HoldTable> =
    LazyLock::new(|| HoldTable::new(cpu::possible() as usize));

/// A version's counts. They are separate from the version, so that they can still be read after it
/// is destroyed.
pub struct Counts {
    pub(super) lifetime: Lifetime,
    pub(super) handed_out: HandedOut,
}

impl Counts {
    /// The counts of a new version, which has one reference.
    pub(super) fn new() -> Self {
        // These are initialized now so that no call has to wait for that. In a forked child, such a
        // wait might never end.
        LazyLock::force(&CPU);
        LazyLock::force(&HOLDS);
        Self { lifetime: Lifetime::new(), handed_out: HandedOut::default() }
    }

    /// A number that no other live version has.
    pub(super) fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub fn holds(&self) -> usize {
        self.lifetime.holds(&HOLDS)
    }

    fn holders(&self) -> Vec<Holder> {
        let (has_references, holds) = (self.lifetime.has_references(), self.holds());
        let holders = [
            has_references.then_some(Holder::Calls),
            (holds > 0).then_some(Holder::BlockingCalls(holds)),
            (!has_references && holds == 0).then_some(Holder::Destructor),
        ];
        holders.into_iter().flatten().collect()
    }
}

/// A version that is retired but not destroyed, or a library that is retired but still mapped.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// # let clock = registry.load::<dyn Clock>("clock", fixed(1))?;
/// // A pinned handle counts as a short call in flight, so the old version has to stay.
/// let pinned = objsys::Handle::pin(&clock);
/// registry.swap("clock", fixed(2))?;
/// let retired = &registry.status().retired[0];
/// assert_eq!(retired.version, Some(("clock".into(), 1)));
/// assert_eq!(retired.holders, [objsys::Holder::Calls]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Retired {
    /// The object's name and the version's number, or `None` for a library.
    pub version: Option<(String, u64)>,
    /// The file that the code came from.
    pub path: Option<PathBuf>,
    /// What keeps the version alive or the library mapped. The list is empty for a library that is
    /// being closed, with nothing in the way.
    pub holders: Vec<Holder>,
}

pub struct Entry {
    pub object: Arc<str>,
    pub number: u64,
    pub origin: Arc<Origin>,
    pub counts: Arc<Counts>,
}

/// The addresses of an object's record and of one of its versions.
pub type Key = (usize, usize);

#[derive(Default)]
pub struct RetiredSet {
    versions: Mutex<BTreeMap<Key, Entry>>,
    /// Every library that the registry has used, until it is unmapped.
    libraries: Mutex<Vec<LibraryStatus>>,
}

impl RetiredSet {
    pub(super) fn add_version(&self, key: Key, entry: Entry) {
        lock(&self.versions).insert(key, entry);
    }

    pub(super) fn remove_version(&self, key: Key) {
        lock(&self.versions).remove(&key);
    }

    /// Returns whether the library was not in the set before.
    pub(super) fn add_library(&self, library: &LibraryStatus) -> bool {
        let mut libraries = lock(&self.libraries);
        let is_new = !libraries.contains(library);
        if is_new {
            libraries.push(library.clone());
        }
        is_new
    }

    pub(super) fn remove_library(&self, library: &LibraryStatus) {
        lock(&self.libraries).retain(|other| other != library);
    }

    /// What keeps the retired versions of one object alive.
    pub(super) fn holders(&self, record: usize) -> Vec<Holder> {
        let versions = lock(&self.versions);
        let own = versions.range((record, 0)..=(record, usize::MAX));
        own.flat_map(|(_, entry)| entry.counts.holders()).collect()
    }

    pub fn retired(&self) -> Vec<Retired> {
        let describe = |entry: &Entry| Retired {
            version: Some((entry.object.to_string(), entry.number)),
            path: entry.origin.path.clone(),
            holders: entry.counts.holders(),
        };
        let mut retired: Vec<_> = lock(&self.versions).values().map(describe).collect();
        retired.sort_by(|a, b| a.version.cmp(&b.version));
        let libraries = lock(&self.libraries).clone();
        retired.extend(libraries.iter().filter_map(|library| match library.state() {
            Mapping::Retired(holders) => {
                Some(Retired { version: None, path: Some(library.path().to_owned()), holders })
            }
            Mapping::InUse | Mapping::Unmapped => None,
        }));
        retired
    }
}
