//! The table of host functions that every plugin is given when it is attached.

use std::ffi::c_void;
use std::ptr;

use crate::host::loader::{self, HoldKind, LibraryHold};
use crate::host::object::{DIRECT_PATHS, HandedOutObject};
use crate::host::{cpus, logging};
use crate::plugin::abi::{self, Handle, Host, Object, Slice};
use crate::plugin::boundary::codec::twin;
use crate::plugin::boundary::shared::{self, Maker};
use crate::plugin::boundary::value::native::{self, Natives};
use crate::plugin::cpu;

pub static HOST: Host =
    Host { size: size_of::<Host>(), share, hold, release, release_at_thread_exit, extension };

/// Keeps a plugin mapped for an object that it has handed out, and counts that object.
///
/// The fields are dropped in this order, so that once a library is gone, none of its objects is
/// still counted.
struct PluginMaker {
    counted: Option<HandedOutObject>,
    _code: Option<LibraryHold>,
}

impl Maker for PluginMaker {
    fn run(&self, call: &mut dyn FnMut()) {
        match &self.counted {
            Some(counted) => counted.run(call),
            None => call(),
        }
    }
}

unsafe extern "C" fn share(object: Object) -> *const Handle {
    // SAFETY: the plugin is making this call, so its vtable is mapped.
    let kind = match unsafe { object.find(abi::WAKE) } {
        Some(_) => HoldKind::Waker,
        None => HoldKind::Object,
    };
    let code = loader::hold(object.vtable.cast(), kind);
    let counted = matches!(kind, HoldKind::Object).then(|| HandedOutObject::new(true)).flatten();
    // SAFETY: the ABI has the plugin give the object up, with a vtable that is in its image.
    unsafe { shared::adopt(object, Some(Box::new(PluginMaker { counted, _code: code }))) }
}

extern "C" fn hold(address: *const c_void) -> *mut c_void {
    let hold = loader::hold(address, HoldKind::Explicit);
    hold.map_or(ptr::null_mut(), |hold| Box::into_raw(Box::new(hold)).cast())
}

/// # Safety
///
/// `hold` is null, or came from [`hold`] and has not been released.
unsafe fn take(hold: *mut c_void) -> Option<LibraryHold> {
    // SAFETY: the caller's promise.
    (!hold.is_null()).then(|| *unsafe { Box::from_raw(hold.cast::<LibraryHold>()) })
}

unsafe extern "C" fn release(hold: *mut c_void) {
    // SAFETY: the ABI has a hold released once.
    drop(unsafe { take(hold) });
}

unsafe extern "C" fn release_at_thread_exit(hold: *mut c_void) {
    // SAFETY: the ABI has a hold released once.
    if let Some(hold) = unsafe { take(hold) } {
        hold.release_at_thread_exit();
    }
}

static NATIVES: Natives = Natives { size: size_of::<Natives>(), keep_mapped };

unsafe extern "C" fn keep_mapped(address: *const c_void, name: Slice) {
    if let Some(hold) = loader::hold(address, HoldKind::Explicit) {
        // SAFETY: the ABI lends the name for the call.
        let name = unsafe { name.to_text() };
        hold.keep_mapped(format!("it may have left pointers to its code in a native `{name}`"));
    }
}

unsafe extern "C" fn extension(name: Slice) -> *const c_void {
    // SAFETY: the ABI lends the name for the call.
    match str::from_utf8(unsafe { name.items() }) {
        Ok(abi::logging::NAME) => ptr::from_ref(&logging::TABLE).cast(),
        Ok(abi::direct::NAME) => ptr::from_ref(&DIRECT_PATHS).cast(),
        Ok(cpu::NAME) => ptr::from_ref(&cpus::TABLE).cast(),
        Ok(abi::codec::TWINS) => ptr::from_ref(&twin::TABLE).cast(),
        Ok(abi::store::NAME) => ptr::from_ref(&crate::host::store::TABLE).cast(),
        Ok(native::NAME) => ptr::from_ref(&NATIVES).cast(),
        _ => ptr::null(),
    }
}
