//! The ABI as C sees it: the headers, plugins in C and C++, the frozen plugin, and manifests.

mod agent;
mod converted;
// The released plugin names its section in a way that Mach-O does not allow.
#[cfg(not(target_vendor = "apple"))]
mod frozen;
mod headers;
mod inspection;
mod inventory;
mod kinds;
mod layouts;
mod manifests;
mod released;
mod support;
mod tables;
mod tally;
