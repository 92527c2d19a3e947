//! What a build without the `logging` feature has in place of that module.

pub fn install(_name: &'static str, _version: &'static str) {}
