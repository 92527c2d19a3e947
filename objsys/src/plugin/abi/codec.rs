//! How two sides agree to use the exact format, and how a state carries handles and descriptors.
//!
//! `objsys.h` declares none of this. A class or a caller that knows nothing of it is given plain
//! MessagePack.

use std::ffi::c_void;
use std::mem::offset_of;

use super::table::Table;
use super::{Class, Outcome, Reply, Slice};

/// A class's table with the fields that follow those of version 1. Its `size` covers them.
#[repr(C)]
pub struct ExtendedClass {
    pub class: Class,
    pub codec: ClassCodec,
}

// SAFETY: it begins with a `Class`, and each added field is a word that may be zero.
unsafe impl Table for ExtendedClass {
    const REQUIRED: usize = Class::REQUIRED;
}

/// The formats that a class supports besides plain MessagePack. If all fields are zero, it supports
/// no others.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct ClassCodec {
    /// One of [`config`].
    pub config: usize,
    pub save: Option<SaveExact>,
    pub restore: Option<RestoreExact>,
}

/// The values of [`ClassCodec::config`]. Any other means that `create` reads plain MessagePack.
pub mod config {
    /// `create` does not read its configuration.
    pub const IGNORED: usize = 1;
    /// `create` also accepts a message in the exact format. That message is followed by the plain
    /// one, or by the reason why there is no plain one.
    pub const EXACT: usize = 2;
}

/// Like [`Save`](super::Save), but it delivers a [`State`]. The host restores the next version
/// before `deliver` returns, so the state is never copied.
pub type SaveExact = unsafe extern "C" fn(this: *mut c_void, reply: *mut Reply) -> Outcome;
/// Like [`Restore`](super::Restore). It delivers a `Vec<String>` of the fields that it did not read.
pub type RestoreExact = unsafe extern "C" fn(
    this: *mut c_void,
    version: u32,
    state: *const State,
    reply: *mut Reply,
) -> Outcome;

/// A saved state. All of it is borrowed.
#[repr(C)]
pub struct State {
    pub size: usize,
    /// In either format.
    pub message: Slice,
    /// Pointers to the [`Handle`](super::Handle)s that the message refers to by index.
    pub handles: Slice,
    /// The open descriptors that the message refers to by index, each a C `int`.
    pub descriptors: Slice,
}

// SAFETY: it is `repr(C)` and begins with its size, and zeros are an empty `Slice`.
unsafe impl Table for State {
    const REQUIRED: usize = offset_of!(State, handles);
}

/// The name of the host's [`Twins`].
pub const TWINS: &str = "objsys.twins";

/// A table of the `Serde` values that are being lent. It maps the view of a value's plain form to
/// the value's exact form, which is called its twin.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Twins {
    pub size: usize,
    /// Adds an entry. `view` begins at an odd address. Both slices stay readable until the entry is
    /// withdrawn.
    pub offer: unsafe extern "C" fn(view: Slice, twin: Slice),
    pub withdraw: unsafe extern "C" fn(view: Slice),
    /// Empty if the view has no twin.
    pub find: unsafe extern "C" fn(view: Slice) -> Slice,
}

// SAFETY: it is `repr(C)` and begins with its size, and all its fields are required.
unsafe impl Table for Twins {
    const REQUIRED: usize = offset_of!(Twins, find) + size_of::<usize>();
}
