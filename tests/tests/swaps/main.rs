//! The object model: swaps, groups, classes, clustered objects, interposers, status and events.

mod account;
mod beyond_bytes;
mod busy;
mod classes;
mod clustered;
mod cycles;
mod failures;
mod groups;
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
