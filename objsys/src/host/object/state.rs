//! Gives a version its configuration and its state, in the best format that both sides know.

use std::ffi::c_void;

use super::blueprint::Code;
use super::record::ObjectRecord;
use super::version::{Candidate, Version};
use crate::host::events::EventKind;
use crate::host::workers;
use crate::plugin::abi::codec::{RestoreExact, SaveExact, State, config};
use crate::plugin::abi::{Reply, Slice};
use crate::plugin::boundary::call::receive;
use crate::plugin::boundary::codec::{self, Unread};
use crate::plugin::boundary::failure::{Failure, accept};

/// The largest state that [`find_unread`] checks by default, in bytes. The check about doubles the
/// pause.
const MAX_COMPARED: usize = 1 << 20;

/// The step at which a state was not carried.
pub enum CarryError {
    Save(Failure),
    Restore(Failure),
}

/// Returns the form of the configuration that `code`'s constructor can read. `both_forms` has the
/// configuration in the exact encoding and in plain MessagePack. If the class takes no
/// configuration, this warns and records an event.
pub(super) fn config_for<'a>(
    code: &Code,
    record: &ObjectRecord,
    both_forms: &'a [u8],
) -> Result<&'a [u8], String> {
    match code.functions.codec.config {
        _ if both_forms.is_empty() => Ok(both_forms),
        config::EXACT => Ok(both_forms),
        config::IGNORED => {
            let (object, origin) = (record.name.to_string(), (*code.origin).clone());
            workers::contain(|| {
                tracing::warn!(
                    object,
                    class = %origin,
                    "the configuration is ignored, since the class takes none; add `+ Construct` \
                     to it in `export!`, or make it with `HostClass::constructed`"
                );
            });
            record.runtime.journal.record(EventKind::ConfigIgnored { object, origin });
            Ok(&[])
        }
        _ => codec::plain_config(both_forms)
            .map_err(|cause| format!("cannot encode the configuration: {cause}")),
    }
}

/// Saves `old`, whose state has the version `format`, and restores `new` from that state. Returns
/// the paths of the saved fields that `new` did not read.
///
/// With `thorough`, it looks for unread fields even if that makes the pause much longer.
pub fn carry(
    old: &Version,
    new: &mut Candidate,
    format: u32,
    thorough: bool,
) -> Result<Vec<String>, CarryError> {
    let unread_fields = match (old.code.functions.codec.save, new.code.functions.codec.restore) {
        (Some(save), Some(restore)) => carry_exact(old, save, new, restore, format)?,
        (None, Some(restore)) => {
            let message = save_plain(old).map_err(save_error)?;
            let none = Slice::new::<u8>(&[]);
            let message = Slice::new(&message);
            let state =
                State { size: size_of::<State>(), message, handles: none, descriptors: none };
            let this = new.unshared_instance();
            // SAFETY: the instance and its code are alive, and only this candidate can reach them.
            unsafe { receive(|reply| restore(this, format, &state, reply)) }
                .map_err(CarryError::Restore)?
        }
        (_, None) => {
            let message = save_plain(old).map_err(save_error)?;
            restore_plain(new, format, &message).map_err(CarryError::Restore)?;
            let is_affordable = thorough || message.len() <= MAX_COMPARED;
            is_affordable.then(|| find_unread(new, format, &message)).flatten().unwrap_or_default()
        }
    };
    Ok(unread_fields)
}

/// Restores `new` while `old` is still lending its state, so that the host makes no copy.
fn carry_exact(
    old: &Version,
    save: SaveExact,
    new: &mut Candidate,
    restore: RestoreExact,
    format: u32,
) -> Result<Vec<String>, CarryError> {
    #[repr(C)]
    struct Relay {
        reply: Reply,
        restore: RestoreExact,
        this: *mut c_void,
        format: u32,
        restored: Option<Result<Vec<String>, Failure>>,
    }

    unsafe extern "C" fn deliver(reply: *mut Reply, state: *const c_void, _: bool) {
        // SAFETY: only the relay below names this function, and `save` lends a `State`. The new
        // instance is restored at most once, and only its candidate, which is borrowed, reaches it.
        unsafe {
            let Relay { restore, this, format, restored, .. } = &mut *reply.cast::<Relay>();
            restored.get_or_insert_with(|| {
                receive(|reply| restore(*this, *format, state.cast(), reply))
            });
        }
    }

    let (reply, this) = (Reply { deliver }, new.unshared_instance());
    let mut relay = Relay { reply, restore, this, format, restored: None };
    // SAFETY: the instance and its code are alive, and `save` may run beside other calls.
    unsafe { accept(save(old.instance(), (&raw mut relay).cast())) }.map_err(save_error)?;
    let restored = relay.restored.ok_or_else(|| save_error(Failure::failed("it gave no state")))?;
    restored.map_err(CarryError::Restore)
}

fn save_plain(version: &Version) -> Result<Vec<u8>, Failure> {
    let (save, _) = version.code.functions.transfer.ok_or_else(no_transfer)?;
    // SAFETY: the instance and its code are alive, and `save` may run beside other calls.
    unsafe { receive(|reply| save(version.instance(), reply)) }
}

fn restore_plain(new: &mut Candidate, format: u32, message: &[u8]) -> Result<(), Failure> {
    let (_, restore) = new.code.functions.transfer.ok_or_else(no_transfer)?;
    // SAFETY: the instance and its code are alive, and only this candidate can reach them.
    unsafe { accept(restore(new.unshared_instance(), format, Slice::new(message))) }.map(drop)
}

/// The fields of `message` that were not read by a class in C, or by one built with objsys 0.1.0.
///
/// Such a class cannot report its unread fields. So if it saves the same version of the state, the
/// host has it save once, and compares the result with `message`.
fn find_unread(new: &Candidate, format: u32, message: &[u8]) -> Option<Vec<String>> {
    if new.code.state.as_ref()?.version != format || !codec::has_fields(message) {
        return None;
    }
    Some(Unread::between(message, &save_plain(new).ok()?).paths(message))
}

fn no_transfer() -> Failure {
    Failure::failed("its manifest has a state, but its class has no functions for one")
}

/// Adds advice to the error if `save` panicked on a poisoned lock. Only the text of a plugin's
/// panic reaches the host, so this searches the text.
fn save_error(failure: Failure) -> CarryError {
    let (kind, mut message) = (failure.kind(), failure.into_message());
    if message.contains("PoisonError") {
        message.push_str(
            "; an earlier panic poisoned a lock that `save` needs. Have `save` take it with \
             `unwrap_or_else(PoisonError::into_inner)`. The running version cannot be changed, so \
             replace it with `SwapOptions::discard_state`",
        );
    }
    CarryError::Save(Failure::new(kind, message))
}
