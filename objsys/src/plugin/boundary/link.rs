//! This image's link to its host, if it is a plugin that has one.

use std::sync::OnceLock;

use crate::plugin::abi::Host;

static HOST: OnceLock<&'static Host> = OnceLock::new();

pub fn attach(host: &'static Host) {
    HOST.get_or_init(|| host);
}

/// `None` in a host, and in a plugin's own unit tests.
pub fn host() -> Option<&'static Host> {
    HOST.get().copied()
}
