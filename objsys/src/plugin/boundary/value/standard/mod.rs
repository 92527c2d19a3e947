//! The value types of `std` that the ABI has no form for. Nearly all cross as other types.

pub(super) mod collections;
mod descriptors;
pub(super) mod errors;
mod net;
mod ranges;
mod small;
mod text;
mod time;
