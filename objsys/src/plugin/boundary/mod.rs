//! Values, calls and failures as they cross the ABI. Hosts and plugins both use all of it.
//!
//! One rule keeps the two sides' allocators and lifetimes apart: **everything is lent**. The sender
//! passes a raw *view* of a value that it still owns, and the receiver borrows or copies from that
//! view before the call returns. Only objects stay on the other side after a call, and they are
//! counted references that the host manages.

pub mod call;
pub mod codec;
mod depth;
pub mod failure;
pub mod instance;
pub mod interface;
pub mod link;
pub mod scope;
pub mod shared;
pub mod task;
pub mod value;
pub mod waker;
