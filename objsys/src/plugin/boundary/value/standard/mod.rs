//! The value types of `std` that the ABI has no form for. Nearly all cross as other types.

pub(super) mod collections;
mod descriptors;
pub mod errors;
mod net;
mod parse_errors;
mod ranges;
mod small;
mod text;
mod time;
