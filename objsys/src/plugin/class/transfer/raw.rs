//! The raw functions behind [`Transfer`], for plain MessagePack and for the exact format.

use std::ffi::c_void;
use std::ptr;

use super::attachments::{Attachments, Received};
use super::{Arrival, SavedState, Transfer};
use crate::plugin::abi::codec::State;
use crate::plugin::abi::{Outcome, Reply, Slice, shape, table};
use crate::plugin::boundary::call::serve;
use crate::plugin::boundary::codec;
use crate::plugin::boundary::failure::{Failure, conclude_unit};

pub const fn state_of<T: Transfer>() -> shape::State {
    shape::State { name: T::STATE_NAME, version: T::STATE_VERSION, accepts: T::ACCEPTED_VERSIONS }
}

/// Saves and encodes a state. The saved copy is dropped here, before the next version decodes its
/// own copy, which lowers the peak in memory use.
fn encode<T: Transfer>(
    instance: &T,
    encode: impl FnOnce(&T::State) -> Result<Vec<u8>, codec::Error>,
) -> Result<Vec<u8>, Failure> {
    let state = instance.save();
    encode(&state).map_err(|cause| cause.into_failure("").discard(state))
}

fn restore_from<T: Transfer>(instance: &mut T, saved: SavedState<'_>) -> Result<(), Failure> {
    let is_own = saved.version == T::STATE_VERSION;
    let state = if is_own { saved.decode_state() } else { T::upgrade(saved) };
    state.and_then(|state| instance.restore(state)).map_err(Failure::failed)
}

/// # Safety
///
/// `this` is a live `T`, and `reply` expects bytes.
pub unsafe extern "C" fn save<T: Transfer>(this: *mut c_void, reply: *mut Reply) -> Outcome {
    // SAFETY: the caller's promises.
    unsafe { serve(reply, |_| encode(&*this.cast::<T>(), codec::encode_plain)) }
}

/// # Safety
///
/// `this` is a live `T` that nothing else is using, and `state` is readable.
pub unsafe extern "C" fn restore<T: Transfer>(
    this: *mut c_void,
    version: u32,
    state: Slice,
) -> Outcome {
    // SAFETY: the caller's promises.
    let (this, message) = unsafe { (&mut *this.cast::<T>(), state.items()) };
    conclude_unit(|| restore_from(this, SavedState { version, message, arrival: None }))
}

/// # Safety
///
/// `this` is a live `T`, and `reply` expects a [`State`].
pub unsafe extern "C" fn save_exact<T: Transfer>(this: *mut c_void, reply: *mut Reply) -> Outcome {
    conclude_unit(|| {
        let attachments = Attachments::default();
        // SAFETY: the caller's promise.
        let message = encode(unsafe { &*this.cast::<T>() }, |state| {
            attachments.during(|| codec::encode_exact(state))
        })?;
        // SAFETY: the caller's promise. All that the view points to outlives the call.
        attachments.sent.into_inner().lend(&message, |state| unsafe {
            ((*reply).deliver)(reply, ptr::from_ref(state).cast(), true);
        });
        Ok(())
    })
}

/// # Safety
///
/// `this` is a live `T` that nothing else is using, `state` is as the ABI describes it, and `reply`
/// expects a `Vec<String>`.
pub unsafe extern "C" fn restore_exact<T: Transfer>(
    this: *mut c_void,
    version: u32,
    state: *const State,
    reply: *mut Reply,
) -> Outcome {
    // SAFETY: the caller's promises. `SavedState` borrows the arrival, so nothing keeps what was
    // received past this call.
    unsafe {
        serve(reply, |_| {
            let state =
                table::read(state).ok_or_else(|| Failure::failed("a state is too small"))?;
            let arrival = Arrival { received: Received::new(&state), unread: Default::default() };
            let message = state.message.items();
            let saved = SavedState { version, message, arrival: Some(&arrival) };
            restore_from(&mut *this.cast::<T>(), saved)?;
            Ok(arrival.into_unread().paths(message))
        })
    }
}
