//! Loads, swaps and unloads objects for a watcher, and reports what it did.

use std::path::Path;
use std::sync::{Arc, Weak};

use super::event::WatchEvent;
use super::options::WatchOptions;
use crate::host::error::Error;
use crate::host::loader::Snapshot;
use crate::host::registry::Registry;
use crate::host::source::Source;
use crate::host::source::trust::Trust;
use crate::host::workers;
use crate::plugin::boundary::interface::{Interface, InterfaceInfo};

pub struct Installer {
    trust: Trust,
    registry: Weak<Registry>,
    interface: &'static InterfaceInfo,
    config: Vec<u8>,
    pub options: WatchOptions,
}

impl Installer {
    pub fn new<I: Interface + ?Sized>(
        trust: Trust,
        registry: &Arc<Registry>,
        options: &WatchOptions,
    ) -> Result<Self, Error> {
        let config = options
            .config
            .clone()
            .map_err(|cause| Error::unencodable_config(I::INFO.name, &cause))?;
        Ok(Self {
            trust,
            registry: Arc::downgrade(registry),
            interface: I::INFO,
            config,
            options: options.clone(),
        })
    }

    pub fn is_orphaned(&self) -> bool {
        self.registry.strong_count() == 0
    }

    /// Swaps the build in, or loads it if there is no such object.
    pub fn install(&self, object: &str, path: &Path, build: Snapshot) -> Result<WatchEvent, Error> {
        let (object, path) = (object.to_owned(), path.to_owned());
        let Some(registry) = self.registry.upgrade() else {
            return Err(Error::Unloaded { object });
        };
        let source = Source::from(self.trust.load(&path, build, &self.options.open)?);
        match registry.swap_with(&object, &source, &self.options.swap) {
            Ok(report) => Ok(WatchEvent::Swapped { object, path, report }),
            Err(Error::NotFound { .. }) => registry
                .load_erased(&object, self.interface, &source, &self.config)
                .map(|_| WatchEvent::Loaded { object, path }),
            Err(error) => Err(error),
        }
    }

    pub fn has_object(&self, name: &str) -> bool {
        self.registry.upgrade().is_some_and(|registry| registry.contains(name))
    }

    /// Unloads an object, and returns whether it existed.
    pub fn unload(&self, object: &str) -> bool {
        let registry = self.registry.upgrade();
        registry.is_some_and(|registry| registry.unload(object).is_ok())
    }

    pub fn report(&self, event: WatchEvent) {
        match event {
            WatchEvent::Refused { .. } | WatchEvent::Missing { .. } => tracing::warn!("{event}"),
            _ => tracing::info!("{event}"),
        }
        if let Some(listener) = &self.options.listener {
            // If the listener panics, the panic hook reports that, and the watcher carries on.
            workers::contain(|| listener(event));
        }
    }
}
