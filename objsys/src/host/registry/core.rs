//! The state of a registry. The registry's classes share it, and its objects refer to parts of it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use super::directory::{self, Names};
use super::status;
use crate::host::error::Error;
use crate::host::events::EventKind;
use crate::host::object::{Blueprint, Candidate, ObjectRecord, Runtime, Slot, new_slot};
use crate::host::swap::Swaps;
use crate::plugin::boundary::codec;
use crate::plugin::boundary::interface::InterfaceInfo;
use crate::plugin::boundary::shared::Reference;

pub struct Core {
    pub runtime: Arc<Runtime>,
    pub names: Arc<Names>,
    pub swaps: Arc<Swaps>,
    directory: Reference,
    /// Read and written only under the runtime's control lock.
    closed: AtomicBool,
}

/// An object that has been constructed, but is not in the registry yet.
pub struct NewObject {
    record: Arc<ObjectRecord>,
    version: Candidate,
}

impl Core {
    pub fn new(domain: generations::Builder) -> Self {
        let names = Arc::new(Names::default());
        let runtime = Arc::new_cyclic(|runtime| {
            let runtime = runtime.clone();
            let report = move |stall: &generations::Stall| {
                if let Some(runtime) = runtime.upgrade() {
                    status::report_stall(&runtime, stall);
                }
            };
            // The backlog has no limit, since retiring a version must never wait. It cannot grow
            // beyond what was loaded.
            Runtime::new(domain.on_stall(report).backlog(usize::MAX).build())
        });
        let directory = directory::share(&names);
        let swaps = Swaps::new(runtime.clone(), directory.clone());
        Self { runtime, names, swaps, directory, closed: AtomicBool::new(false) }
    }

    /// Finds an object, after checking that this process may change the registry.
    pub fn find(&self, name: &str) -> Result<Arc<Slot>, Error> {
        self.runtime.check_usable()?;
        self.names.find(name)
    }

    pub fn construct(
        &self,
        name: &str,
        interface: &'static InterfaceInfo,
        blueprint: &Blueprint,
        config: &[u8],
    ) -> Result<NewObject, Error> {
        // A constructor may have side effects, so it is not run if the name is already in use.
        // `insert` checks the name again, under the lock.
        if self.names.contains(name) {
            return Err(Error::Duplicate { object: name.to_owned() });
        }
        let record = ObjectRecord::new(name, &self.runtime);
        let mut version =
            Candidate::construct(blueprint, interface, &record, 1, config, &self.directory)?;
        version.wrap()?;
        Ok(NewObject { record, version })
    }

    pub fn insert(&self, NewObject { record, version }: NewObject) -> Result<Arc<Slot>, Error> {
        let (object, origin) = (record.name.to_string(), (*version.code.origin).clone());
        let control = self.runtime.control();
        if self.closed.load(Relaxed) {
            return Err(Error::Unloaded { object });
        }
        if self.names.contains(&object) {
            return Err(Error::Duplicate { object });
        }
        let slot = new_slot(record, version);
        self.names.insert(&control, slot.clone());
        self.runtime.journal.record(EventKind::Loaded { object, origin });
        Ok(slot)
    }

    pub fn unload(&self, name: &str) -> Result<Arc<ObjectRecord>, Error> {
        let _span = tracing::info_span!("unload", object = name).entered();
        self.runtime.check_usable()?;
        let control = self.runtime.control();
        let slot = self
            .names
            .remove(&control, name)
            .ok_or_else(|| Error::NotFound { object: name.into() })?;
        let version = slot.unload(&control);
        self.runtime.journal.record(EventKind::Unloaded { object: name.into() });
        drop(control);
        version.into_iter().for_each(|version| version.retire());
        Ok(slot.record.clone())
    }

    /// Unloads every object, and refuses new ones from then on.
    pub fn close(&self) {
        if self.runtime.forked() {
            return;
        }
        let control = self.runtime.control();
        self.closed.store(true, Relaxed);
        drop(control);
        for slot in self.names.slots() {
            // It fails only if the object is unloaded already.
            _ = self.unload(&slot.record.name);
        }
        self.runtime.adaptors.clear();
    }
}

/// Encodes an object's configuration. `()` and `None` both mean that there is no configuration.
pub fn encode_config(object: &str, config: &(impl Serialize + ?Sized)) -> Result<Vec<u8>, Error> {
    codec::encode_config(config).map_err(|cause| Error::unencodable_config(object, &cause))
}
