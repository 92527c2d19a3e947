//! The ABI as C sees it: the headers, plugins in C and C++, the frozen plugin, and manifests.

mod agent;
mod converted;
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
