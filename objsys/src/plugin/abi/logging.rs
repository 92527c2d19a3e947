//! The host's logging table, which [`Host::extension`](super::Host::extension) finds by name.
//!
//! Everything that a plugin passes is borrowed for the call, and need not be UTF-8.

use std::ffi::c_void;

use super::Slice;

/// The extension's name.
pub const NAME: &str = "objsys.logging";

/// A place in the code that logs. It belongs to the host, and is never freed. Null is a site that
/// is never enabled.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Site(pub *const c_void);

// SAFETY: any thread may use any site.
unsafe impl Send for Site {}
// SAFETY: as for `Send`.
unsafe impl Sync for Site {}

/// The description that identifies a [`Site`].
#[repr(C)]
pub struct Description {
    /// From 1 for errors to 5 for traces, as in the `log` crate.
    pub level: u32,
    /// 0 if unknown.
    pub line: u32,
    pub is_span: bool,
    pub name: Slice,
    pub target: Slice,
    /// Empty if unknown.
    pub module: Slice,
    /// Empty if unknown.
    pub file: Slice,
    /// The fields' names, each a [`Slice`].
    pub fields: Slice,
}

/// One field's value.
#[repr(C)]
pub struct Field {
    pub name: Slice,
    /// One of [`kind`]. A field of an unknown kind is left out.
    pub kind: u32,
    /// Text or bytes, or the bytes of a number in the machine's order.
    pub value: Slice,
}

/// The values of [`Field::kind`].
pub mod kind {
    /// Text that is shown as it is, such as a message.
    pub const FORMATTED: u32 = 1;
    pub const STR: u32 = 2;
    pub const BYTES: u32 = 3;
    /// An error's message.
    pub const ERROR: u32 = 4;
    /// One byte.
    pub const BOOL: u32 = 5;
    /// 8 or 16 bytes.
    pub const SIGNED: u32 = 6;
    /// 8 or 16 bytes.
    pub const UNSIGNED: u32 = 7;
    /// 8 bytes.
    pub const FLOAT: u32 = 8;
}

/// An event, or the fields of a span.
#[repr(C)]
pub struct Record {
    pub site: Site,
    pub plugin_name: Slice,
    pub plugin_version: Slice,
    /// [`CURRENT`], [`NO_SPAN`] or a span.
    pub parent: u64,
    /// Elements of type [`Field`].
    pub fields: Slice,
}

/// As a parent: the span that the calling thread is in.
pub const CURRENT: u64 = 0;
/// As a parent, this means that there is no parent. As a span, it is one that ignores every
/// operation.
pub const NO_SPAN: u64 = u64::MAX;

#[repr(C)]
pub struct Logging {
    pub size: usize,
    /// No site with a greater level is enabled now.
    pub max_level: extern "C" fn() -> u32,
    /// Finds or makes a site. Equal descriptions give the same one.
    pub site: unsafe extern "C" fn(*const Description) -> Site,
    /// Whether the host wants this site's next record. Ask before each one.
    pub enabled: unsafe extern "C" fn(Site) -> bool,
    pub event: unsafe extern "C" fn(*const Record),
    /// Returns one reference to a new span, which is never 0.
    pub open_span: unsafe extern "C" fn(*const Record) -> u64,
    /// Sets more of a span's fields.
    pub record_span: unsafe extern "C" fn(span: u64, *const Record),
    pub enter_span: extern "C" fn(span: u64),
    pub exit_span: extern "C" fn(span: u64),
    /// Returns another reference.
    pub clone_span: extern "C" fn(span: u64) -> u64,
    /// Gives a reference up.
    pub close_span: extern "C" fn(span: u64),
}
