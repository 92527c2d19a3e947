//! Loading and unloading on Windows. Each test that loads a library runs in a process of its own.

#![cfg(windows)]

mod files;
#[path = "../../fixtures/careless/src/habits.rs"]
mod habits;
mod locals;
mod plugins;
#[path = "../unloading/pool.rs"]
mod pool;
mod staying;
mod support;
