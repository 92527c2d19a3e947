//! Loading files as they really arrive, and unloading code as it is really written.
//!
//! Each test runs in a process of its own.

// They test the back end for glibc, by what /proc says.
#![cfg(all(target_os = "linux", target_env = "gnu", not(objsys_plain)))]

mod adoption;
mod c_library;
mod copies;
mod debugging;
mod descriptors;
mod files;
mod forks;
mod freeing;
#[path = "../../fixtures/careless/src/habits.rs"]
mod habits;
#[path = "../../fixtures/hoarder/src/interface.rs"]
mod hoard;
mod leftovers;
mod linking;
mod native;
mod pool;
mod process;
mod support;
mod threads;
