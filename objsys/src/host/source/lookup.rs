//! The object through which a plugin finds other objects by name.

use std::ffi::c_void;

use crate::plugin::abi::{Function, LOOKUP, Method, Outcome, Reply, Slice, Vtable, function};
use crate::plugin::boundary::call::vtable;
use crate::plugin::boundary::failure::{Failure, conclude_unit};
use crate::plugin::boundary::shared::Reference;

/// Takes an object's name, and the description of the interface that the caller expects.
type Find = Box<dyn Fn(&str, &[u8]) -> Result<Reference, Failure> + Send + Sync>;

/// Wraps `find` in the directory object that the ABI gives to constructors.
pub fn share_lookup(
    find: impl Fn(&str, &[u8]) -> Result<Reference, Failure> + Send + Sync + 'static,
) -> Reference {
    // SAFETY: `lookup` is a function.
    const FUNCTION: Function = unsafe { function(lookup as *const ()) };
    const VTABLE: &Vtable = &vtable::<Find>(&[Method { key: LOOKUP, function: FUNCTION }]);
    // SAFETY: the vtable is for a `Box<Find>`.
    unsafe { Reference::share::<Find>(Box::new(find), VTABLE) }
}

unsafe extern "C" fn lookup(
    this: *mut c_void,
    name: Slice,
    interface: Slice,
    reply: *mut Reply,
) -> Outcome {
    // SAFETY: this function is only in the vtable above, and the ABI lends it two strings and a
    // reply that expects a handle.
    conclude_unit(|| unsafe {
        let found = (*this.cast::<Find>())(&name.to_text(), interface.items())?;
        let handle = found.as_ptr();
        ((*reply).deliver)(reply, (&raw const handle).cast(), true);
        Ok(())
    })
}
