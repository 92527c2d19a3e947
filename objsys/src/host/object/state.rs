//! Carries the state of one version to the next.

use super::version::{Candidate, Version};
use crate::plugin::abi::Slice;
use crate::plugin::boundary::call::receive;
use crate::plugin::boundary::failure::{Failure, accept};

/// What there is to say of a state that has arrived.
#[derive(Default)]
pub struct Carried {
    /// The paths of the saved fields that the new version did not read.
    pub unread_fields: Vec<String>,
}

/// The step at which a state was not carried.
pub enum CarryError {
    Save(Failure),
    Restore(Failure),
}

/// Saves `old`, whose state has the version `format`, and restores `new` from it.
pub fn carry(old: &Version, new: &mut Candidate, format: u32) -> Result<Carried, CarryError> {
    let missing =
        || Failure::failed("its manifest has a state, but its class has no functions for one");
    let (save, _) = old.code.functions.transfer.ok_or_else(|| CarryError::Save(missing()))?;
    let (_, restore) = new.code.functions.transfer.ok_or_else(|| CarryError::Restore(missing()))?;
    // SAFETY: the instance and its code are alive, and `save` may run beside other calls.
    let state: Vec<u8> =
        unsafe { receive(|reply| save(old.object.this, reply)) }.map_err(CarryError::Save)?;
    // SAFETY: the instance and its code are alive, and only this candidate can reach them.
    unsafe { accept(restore(new.object.this, format, Slice::new(&state))) }
        .map_err(CarryError::Restore)?;
    Ok(Carried::default())
}
