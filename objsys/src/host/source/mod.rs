//! Where objects come from: plugins, adopted libraries, and the host's own types.

mod adopted;
mod host_class;
mod host_table;
mod lookup;
mod open;
mod plugin;
pub(crate) mod trust;

use std::fmt;
use std::sync::Arc;

pub use adopted::AdoptedLibrary;
pub use host_class::HostClass;
pub(crate) use lookup::share_lookup;
pub use open::OpenOptions;
pub use plugin::Plugin;
pub(crate) use plugin::read_manifest;

use crate::host::error::Error;
use crate::host::manifest::{NoChoice, choose_class};
use crate::host::object::{Adaptors, Blueprint};
use crate::plugin::boundary::interface::InterfaceInfo;

/// The code from which an object is made. [`load`](crate::Registry::load) and
/// [`swap`](crate::Registry::swap) take anything that converts into it.
///
/// A source is a whole [`Plugin`], one [class](Plugin::class) of a plugin, or a [`HostClass`].
/// Given a whole plugin, a load takes the only class that has the interface. A swap does the same,
/// but if several classes have the interface, it takes the one with the same name as the old
/// version's class.
///
/// ```
#[doc = include_str!("../registry/example.rs.in")]
/// let source = objsys::Source::from(fixed(1));
/// registry.load::<dyn Clock>("london", &source)?;
/// registry.load::<dyn Clock>("tokyo", &source)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Source(Result<Arc<[Blueprint]>, crate::host::manifest::Mismatch>);

impl Source {
    pub(crate) fn single(class: Blueprint) -> Self {
        Self(Ok(Arc::new([class])))
    }

    /// Chooses the class that fits `interface`. If none fits as it is, this chooses the class that
    /// needs the fewest adaptors.
    pub(crate) fn choose(
        &self,
        object: &str,
        interface: &'static InterfaceInfo,
        current: Option<&str>,
        adaptors: &Adaptors,
    ) -> Result<Blueprint, Error> {
        let mut error = match self.choose_as_is(object, interface, current) {
            Ok(class) => return Ok(class.behind(&[], interface)),
            Err(error) => error,
        };
        let Error::Interface { mismatch: first, .. } = &mut error else { return Err(error) };
        for chain in adaptors.chains_to(interface) {
            let old = chain[chain.len() - 1].old;
            match self.choose_as_is(object, old, current) {
                Ok(class) => return Ok(class.behind(&chain, old)),
                Err(Error::Interface { mismatch, .. }) => first.add_for_adaptor(&mismatch),
                Err(other) => return Err(other),
            }
        }
        Err(error)
    }

    fn choose_as_is(
        &self,
        object: &str,
        interface: &InterfaceInfo,
        current: Option<&str>,
    ) -> Result<&Blueprint, Error> {
        let unfit =
            |class, mismatch| Error::Interface { object: object.to_owned(), class, mismatch };
        let classes = self.0.as_ref().map_err(|it| unfit("the host's class".into(), it.clone()))?;
        let chosen = choose_class(classes, interface.name, current, |class| {
            (&class.code().origin.class, &class.called().interfaces)
        });
        let chosen = match chosen {
            Ok(chosen) => chosen,
            Err(NoChoice::Several(classes)) => {
                return Err(Error::AmbiguousClass { object: object.to_owned(), classes });
            }
            Err(NoChoice::None(mismatch)) => {
                return Err(unfit(classes[0].code().origin.whole_plugin(), mismatch));
            }
        };
        chosen.called().bind(interface).map_err(|mut mismatch| {
            if chosen.called().interfaces.root().names().all(|name| name != interface.name) {
                mismatch.add_that_no_class_has_it();
            }
            unfit(chosen.code().origin.to_string(), mismatch)
        })?;
        Ok(chosen)
    }
}

impl From<&Source> for Source {
    fn from(source: &Source) -> Self {
        source.clone()
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let classes = self.0.iter().flat_map(|classes| classes.iter());
        f.debug_list().entries(classes.map(|class| &class.code().origin)).finish()
    }
}
