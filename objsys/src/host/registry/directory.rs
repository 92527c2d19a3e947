//! Finding objects by name, for the host and for plugins.

use std::borrow::Borrow;
use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use dashmap::DashSet;

use crate::host::error::Error;
use crate::host::manifest::{self, Interfaces, Mismatch};
use crate::host::object::{Control, Slot, reference_to};
use crate::host::source::share_lookup;
use crate::plugin::boundary::failure::Failure;
use crate::plugin::boundary::interface::InterfaceInfo;
use crate::plugin::boundary::shared::Reference;

thread_local! {
    /// The names that were not found on this thread. It is `Some` only during [`missed_by`].
    static MISSED: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

/// Runs `work`, and also returns the names that constructors looked up on this thread and did not
/// find.
#[allow(dead_code, reason = "only the watcher, which is optional, uses it")]
pub fn missed_by<T>(work: impl FnOnce() -> T) -> (T, Vec<String>) {
    let outer = MISSED.replace(Some(Vec::new()));
    (work(), MISSED.replace(outer).unwrap_or_default())
}

#[derive(Default)]
pub struct Names(DashSet<Named>);

/// A slot that is hashed and compared by its name. A set of these takes a third of the memory of a
/// map from names to slots.
struct Named(Arc<Slot>);

impl Borrow<str> for Named {
    fn borrow(&self) -> &str {
        &self.0.record.name
    }
}

impl Hash for Named {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.record.name.hash(state);
    }
}

impl PartialEq for Named {
    fn eq(&self, other: &Self) -> bool {
        self.0.record.name == other.0.record.name
    }
}

impl Eq for Named {}

impl Names {
    pub fn contains(&self, name: &str) -> bool {
        self.0.contains(name)
    }

    /// Adds a slot. The caller has checked that its name is not in use.
    pub fn insert(&self, _: &Control<'_>, slot: Arc<Slot>) {
        self.0.insert(Named(slot));
    }

    pub fn remove(&self, _: &Control<'_>, name: &str) -> Option<Arc<Slot>> {
        self.0.remove(name).map(|named| named.0)
    }

    pub fn find(&self, name: &str) -> Result<Arc<Slot>, Error> {
        let slot = self.0.get(name).map(|named| named.0.clone());
        slot.ok_or_else(|| Error::NotFound { object: name.to_owned() })
    }

    /// All the slots, in the order of their names.
    pub fn slots(&self) -> Vec<Arc<Slot>> {
        let mut slots: Vec<_> = self.0.iter().map(|named| named.0.clone()).collect();
        slots.sort_unstable_by(|a, b| a.record.name.cmp(&b.record.name));
        slots
    }

    /// Finds an object for a caller in the host.
    pub fn get(&self, name: &str, interface: &InterfaceInfo) -> Result<Reference, Error> {
        let slot = self.find(name)?;
        if slot.interface.id != interface.id {
            check(&slot, manifest::interfaces_of(interface).map_err(|it| unfit(&slot, it))?)?;
        }
        Ok(reference_to(slot))
    }

    /// Finds an object for a caller in a plugin, which has only a description of its interface.
    fn look_up(&self, name: &str, description: &[u8]) -> Result<Reference, Error> {
        let slot = self.find(name).inspect_err(|_| {
            _ = MISSED
                .try_with(|missed| missed.borrow_mut().as_mut().map(|it| it.push(name.to_owned())));
        })?;
        if slot.interface.description != description {
            check(&slot, &manifest::read_interfaces(description).map_err(|it| unfit(&slot, it))?)?;
        }
        Ok(reference_to(slot))
    }
}

/// Checks a caller's interface against the interface that the object was loaded with. Every version
/// of the object fits that one.
fn check(slot: &Slot, expected: &Interfaces) -> Result<(), Error> {
    let found = manifest::interfaces_of(slot.interface);
    found.and_then(|found| manifest::compare(expected, found)).map_err(|it| unfit(slot, it))
}

fn unfit(slot: &Slot, mismatch: Mismatch) -> Error {
    Error::Interface { object: slot.name(), class: "the caller's interface".into(), mismatch }
}

/// Makes the object through which every [`Context`](crate::Context) of one registry looks up names.
pub fn share(names: &Arc<Names>) -> Reference {
    let names = Arc::downgrade(names);
    share_lookup(move |name, interface| {
        let names =
            names.upgrade().ok_or_else(|| Failure::failed("the registry has been dropped"))?;
        names.look_up(name, interface).map_err(Failure::failed)
    })
}
