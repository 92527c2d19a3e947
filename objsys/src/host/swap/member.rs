//! One object's part in a swap.

use std::sync::Arc;

use super::options::SwapOptions;
use crate::host::error::Error;
use crate::host::events::Delays;
use crate::host::manifest::{StatePlan, plan_state};
use crate::host::object::{Blueprint, Candidate, CarryError, Slot, VersionRef, carry};
use crate::host::source::Source;
use crate::plugin::abi::{Fault, notice};
use crate::plugin::boundary::shared::Reference;

pub struct Member {
    pub slot: Arc<Slot>,
    pub old: VersionRef,
    pub new: Candidate,
    /// The version of the format in which the state is carried, or `None` if no state is carried.
    pub format: Option<u32>,
    /// Whether an attempt has restored state into `new`. If that attempt is given up, the next one
    /// needs a fresh instance.
    used: bool,
    pub unread_fields: Vec<String>,
    blueprint: Blueprint,
}

impl Member {
    /// Chooses the new class and constructs the new version. None of this affects callers.
    pub fn prepare(
        slot: Arc<Slot>,
        source: &Source,
        options: &SwapOptions,
        directory: &Reference,
    ) -> Result<Self, Error> {
        let old = slot.with_route(|route| route.version.clone());
        let old = old.ok_or_else(|| Error::Unloaded { object: slot.name() })?;
        let class = Some(old.code.origin.class.as_str());
        let adaptors = &slot.record.runtime.adaptors;
        let blueprint = source.choose(&slot.record.name, slot.interface, class, adaptors)?;
        let [saved, restored] =
            [&old.code, blueprint.code()].map(|code| (code.state.as_ref(), &*code.interfaces));
        let format = match plan_state(saved, restored) {
            _ if options.discard_state => None,
            StatePlan::Nothing => None,
            StatePlan::Carry(format) => Some(format),
            StatePlan::Refuse(message) => {
                return Err(Error::StateWouldBeLost { object: slot.name(), message });
            }
        };
        let config = match &options.config {
            Some(Ok(config)) => config,
            Some(Err(cause)) => return Err(Error::unencodable_config(&slot.record.name, cause)),
            None => &*old.config,
        };
        let mut new = construct(&slot, &old, &blueprint, config, directory)?;
        if format.is_none() {
            new.wrap()?;
        }
        Ok(Self { slot, old, new, format, used: false, unread_fields: Vec::new(), blueprint })
    }

    /// Replaces an instance that an earlier attempt has restored.
    pub fn refresh(&mut self, directory: &Reference) -> Result<(), Error> {
        if std::mem::take(&mut self.used) {
            self.new =
                construct(&self.slot, &self.old, &self.blueprint, &self.new.config, directory)?;
        }
        Ok(())
    }

    /// Tells the old version to finish what its own threads are doing. Only a panic counts as a
    /// failure here, since a class that does not know this notice may return an error for it.
    pub fn before_save(&self) -> Result<(), Error> {
        match self.old.try_notify(notice::BEFORE_SAVE) {
            Err(failure) if failure.kind() == Fault::PANICKED => {
                Err(self.not_carried(CarryError::Save(failure)))
            }
            _ => Ok(()),
        }
    }

    pub fn carry_state(&mut self, options: &SwapOptions) -> Result<(), Error> {
        let Some(format) = self.format else {
            return Ok(());
        };
        self.used = true;
        let carried = carry(&self.old, &mut self.new, format, options.refuse_unread_fields);
        let fields = carried.map_err(|error| self.not_carried(error))?;
        if options.refuse_unread_fields && !fields.is_empty() {
            return Err(Error::UnreadFields {
                object: self.slot.name(),
                fields,
                delays: Delays::default(),
            });
        }
        self.unread_fields = fields;
        self.new.wrap()
    }

    fn not_carried(&self, error: CarryError) -> Error {
        let (object, delays) = (self.slot.name(), Delays::default());
        match error {
            CarryError::Save(it) => Error::Save { object, message: it.explain(), delays },
            CarryError::Restore(it) => Error::Restore { object, message: it.explain(), delays },
        }
    }

    pub fn check(&self, options: &SwapOptions) -> Result<(), Error> {
        let mut checks =
            options.checks.iter().filter(|it| it.interface == self.slot.interface.name);
        let checked = checks.try_for_each(|check| check.run(&self.new));
        checked.map_err(|it| Error::Rejected {
            object: self.slot.name(),
            message: it.explain(),
            delays: Delays::default(),
        })
    }

    /// Returns the slot, the new version, and the remaining fields, which must not be dropped under
    /// the registry's lock.
    pub fn into_parts(self) -> (Arc<Slot>, Candidate, impl Sized) {
        (self.slot, self.new, (self.old, self.blueprint))
    }
}

fn construct(
    slot: &Slot,
    old: &VersionRef,
    blueprint: &Blueprint,
    config: &[u8],
    directory: &Reference,
) -> Result<Candidate, Error> {
    let number = old.number + 1;
    Candidate::construct(blueprint, slot.interface, &slot.record, number, config, directory)
}
