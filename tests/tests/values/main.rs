//! Values, objects, futures and events as they cross between a host and a real plugin.

mod compile_errors;
mod evolution;
mod failures;
mod futures;
mod logging;
mod methods;
mod objects;
mod random;
mod round_trips;
mod support;
mod types;

use mimalloc::MiMalloc;
use values_api::counting::Counting;

/// The plugin uses the system's allocator, so no test passes if an allocation changes hands.
#[global_allocator]
static ALLOCATOR: Counting<MiMalloc> = Counting(MiMalloc);
