//! The data that all versions of one object share, and that tells when the last of them is gone.

use std::ptr;
use std::sync::{Arc, Mutex};

use super::runtime::Runtime;
use crate::host::loader::{Holder, LibraryStatus, Mapping};
use crate::host::store::ObjectStores;
use crate::host::wait::lock;

pub struct ObjectRecord {
    pub name: Arc<str>,
    pub runtime: Arc<Runtime>,
    remains: Mutex<Remains>,
}

#[derive(Default)]
struct Remains {
    /// How many versions have been constructed and not yet destroyed, whether or not they were
    /// published.
    versions: u32,
    /// Whether the last version has been destroyed, and the stores with it.
    stores_ended: bool,
    stores: Option<Box<ObjectStores>>,
    /// The library of the most recently destroyed version, and the libraries of earlier versions
    /// that were still mapped at that time. The second list is usually empty, so most objects
    /// allocate nothing for it.
    last_library: Option<LibraryStatus>,
    earlier_libraries: Box<[LibraryStatus]>,
    #[expect(clippy::box_collection, reason = "every object pays for its size")]
    destructor_error: Option<Box<String>>,
}

impl Remains {
    fn libraries(&self) -> impl Iterator<Item = &LibraryStatus> {
        self.earlier_libraries.iter().chain(&self.last_library)
    }
}

impl ObjectRecord {
    pub fn new(name: &str, runtime: &Arc<Runtime>) -> Arc<Self> {
        Arc::new(Self { name: name.into(), runtime: runtime.clone(), remains: Mutex::default() })
    }

    pub(super) fn id(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    pub(super) fn add_version(&self, library: Option<LibraryStatus>) {
        if let Some(library) = &library {
            self.runtime.track(library);
        }
        lock(&self.remains).versions += 1;
    }

    /// Call this only after the version has dropped its library. Otherwise a waiting thread could
    /// see no versions and a library that is in use, and conclude that another object uses it.
    pub(super) fn remove_version(
        &self,
        library: Option<LibraryStatus>,
        destructor_error: Option<String>,
    ) {
        let mut remains = lock(&self.remains);
        if remains.versions == 1 {
            remains.stores_ended = true;
            // Dropping the stores may take long. The version is still counted meanwhile, so a wait
            // for the object's retirement also waits for this.
            if let Some(stores) = remains.stores.take() {
                drop(remains);
                drop(stores);
                remains = lock(&self.remains);
            }
        }
        remains.versions -= 1;
        if let Some(library) = library {
            let others = remains.libraries().filter(|it| **it != library);
            let mapped = others.filter(|it| !it.is_finished());
            remains.earlier_libraries = mapped.cloned().collect();
            remains.last_library = Some(library);
        }
        if let Some(error) = destructor_error {
            remains.destructor_error = Some(error.into());
        }
    }

    /// What keeps the object from being gone. It is `None` once every version is destroyed, and
    /// each library has either finished retiring or has another user.
    pub fn holders(&self) -> Option<Vec<Holder>> {
        let remains = lock(&self.remains);
        if remains.versions > 0 {
            return Some(self.runtime.retired.holders(self.id()));
        }
        let retired = remains.libraries().filter_map(|library| match library.state() {
            Mapping::Retired(holders) if !library.is_finished() => Some(holders),
            _ => None,
        });
        retired.reduce(|all, more| [all, more].concat())
    }

    /// Runs `work` on the object's stores, unless they have ended.
    pub fn with_stores<T>(&self, work: impl FnOnce(&mut ObjectStores) -> T) -> Option<T> {
        let mut remains = lock(&self.remains);
        (!remains.stores_ended).then(|| work(remains.stores.get_or_insert_default()))
    }

    /// Runs `read` on the object's stores, if it has any.
    pub fn read_stores<T>(&self, read: impl FnOnce(&ObjectStores) -> T) -> Option<T> {
        lock(&self.remains).stores.as_deref().map(read)
    }

    pub fn destructor_error(&self) -> Option<String> {
        lock(&self.remains).destructor_error.as_deref().cloned()
    }
}
