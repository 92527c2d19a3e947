//! This image's link to its host, if it is a plugin that has one.

use std::sync::OnceLock;

use crate::plugin::abi::table::{self, Table};
use crate::plugin::abi::{Host, Slice};

static HOST: OnceLock<Host> = OnceLock::new();

/// Keeps a copy of the host's table. Returns `None` if it lacks a required field.
///
/// # Safety
///
/// `host` is a host's table, whose functions outlive this image.
pub unsafe fn attach(host: *const Host) -> Option<&'static Host> {
    // SAFETY: the caller's promise.
    let host = unsafe { table::read(host) }?;
    Some(HOST.get_or_init(|| host))
}

/// `None` in a host, and in a plugin's own unit tests.
pub fn host() -> Option<&'static Host> {
    HOST.get()
}

/// A copy of the host's extension table of this name, if there is a host and it has such a table.
///
/// # Safety
///
/// The ABI specifies that the table of this name is a `T`.
#[allow(dead_code, reason = "a plugin may be built without any extension")]
pub unsafe fn extension<T: Table>(name: &str) -> Option<T> {
    // SAFETY: the name is borrowed for the call, and the result is null or some version of `T`.
    unsafe { table::read((host()?.extension)(Slice::new(name.as_bytes())).cast()) }
}
