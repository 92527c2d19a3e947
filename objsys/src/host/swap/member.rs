//! One object's part in a swap.

use std::sync::Arc;

use super::options::SwapOptions;
use crate::host::error::Error;
use crate::host::manifest::{StatePlan, plan_state};
use crate::host::object::{Blueprint, Candidate, CarryError, Slot, VersionRef, carry};
use crate::host::source::Source;
use crate::plugin::boundary::shared::Reference;

pub struct Member {
    pub slot: Arc<Slot>,
    pub old: VersionRef,
    pub new: Candidate,
    /// The format in which state is carried, if it is.
    pub format: Option<u32>,
    /// Whether `new` has been restored, by an attempt that may since have been given up.
    used: bool,
    pub unread_fields: Vec<String>,
    blueprint: Blueprint,
}

impl Member {
    /// Does all that can be done without disturbing a caller.
    pub fn prepare(
        slot: Arc<Slot>,
        source: &Source,
        options: &SwapOptions,
        directory: &Reference,
    ) -> Result<Self, Error> {
        let old = slot.with_route(|route| route.version.clone());
        let old = old.ok_or_else(|| Error::Unloaded { object: slot.name() })?;
        let class = Some(old.code.origin.class.as_str());
        let blueprint = source.choose(&slot.record.name, slot.interface, class)?.clone();
        let format = match plan_state(old.code.state.as_ref(), blueprint.code().state.as_ref()) {
            _ if options.discard_state => None,
            StatePlan::Nothing => None,
            StatePlan::Carry(format) => Some(format),
            StatePlan::Refuse(message) => {
                return Err(Error::StateWouldBeLost { object: slot.name(), message });
            }
        };
        let new = construct(&slot, &old, &blueprint, directory)?;
        Ok(Self { slot, old, new, format, used: false, unread_fields: Vec::new(), blueprint })
    }

    /// Replaces an instance that an earlier attempt has restored.
    pub fn refresh(&mut self, directory: &Reference) -> Result<(), Error> {
        if std::mem::take(&mut self.used) {
            self.new = construct(&self.slot, &self.old, &self.blueprint, directory)?;
        }
        Ok(())
    }

    pub fn carry_state(&mut self) -> Result<(), Error> {
        let Some(format) = self.format else {
            return Ok(());
        };
        let object = || self.slot.name();
        self.used = true;
        let carried = carry(&self.old, &mut self.new, format).map_err(|error| match error {
            CarryError::Save(it) => Error::Save { object: object(), message: it.explain() },
            CarryError::Restore(it) => Error::Restore { object: object(), message: it.explain() },
        })?;
        self.unread_fields = carried.unread_fields;
        Ok(())
    }

    pub fn check(&self, options: &SwapOptions) -> Result<(), Error> {
        let mut checks =
            options.checks.iter().filter(|it| it.interface == self.slot.interface.name);
        let checked = checks.try_for_each(|check| check.run(&self.new));
        checked.map_err(|it| Error::Rejected { object: self.slot.name(), message: it.explain() })
    }

    /// Splits off what must not be dropped under the registry's lock.
    pub fn into_parts(self) -> (Arc<Slot>, Candidate, impl Sized) {
        (self.slot, self.new, (self.old, self.blueprint))
    }
}

fn construct(
    slot: &Slot,
    old: &VersionRef,
    blueprint: &Blueprint,
    directory: &Reference,
) -> Result<Candidate, Error> {
    let number = old.number + 1;
    Candidate::construct(blueprint, slot.interface, &slot.record, number, &old.config, directory)
}
