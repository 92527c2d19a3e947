//! The object model: swaps, groups, classes, clustered objects, interposers, status and events.

mod account;
mod adaptors;
mod beyond_bytes;
mod busy;
mod classes;
// Only Linux lets a test move a thread to each CPU and know that it is there.
#[cfg(all(target_os = "linux", not(objsys_plain)))]
mod clustered;
mod cycles;
mod failures;
mod groups;
mod instance_lock;
mod interposers;
mod lazy;
mod lifetime;
mod mediator;
mod options;
mod rivals;
mod sequences;
mod sleepers;
mod state;
mod status;
mod stores;
mod support;
mod unpolled;
mod weakened;
