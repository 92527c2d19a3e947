//! What a build without the `logging` feature has in place of that module.

use crate::plugin::abi::Host;

pub fn install(_: &Host, _name: &'static str, _version: &'static str) {}
