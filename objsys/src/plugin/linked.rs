//! A plugin that is linked into its host.

use std::fmt;

use crate::plugin::abi;

/// A plugin that is linked into the host, so that a release need not load any file.
///
/// [`export!`](crate::export) declares one, called `PLUGIN`, when its setting `linked` is true. It
/// then exports no symbols, so one program can contain any number of linked plugins. The host opens
/// one with `Plugin::linked`.
///
/// ```
/// # #[objsys::interface]
/// # pub trait Greeter { fn greet(&self) -> String; }
/// # #[derive(Default)]
/// # struct English;
/// # impl Greeter for English { fn greet(&self) -> String { "hello".into() } }
/// // Or `linked = cfg(feature = "linked")`, for a crate that can also be loaded.
/// objsys::export!(English: Greeter, linked = true);
///
/// let linked: &objsys::linked::LinkedPlugin = &PLUGIN;
/// ```
#[allow(dead_code, reason = "only a host reads it")]
pub struct LinkedPlugin {
    pub(crate) manifest: &'static [u8],
    pub(crate) table: &'static abi::Plugin,
}

impl LinkedPlugin {
    /// # Safety
    ///
    /// The table follows the ABI, and has the classes that the manifest describes.
    #[doc(hidden)]
    pub const unsafe fn __new(manifest: &'static [u8], table: &'static abi::Plugin) -> Self {
        Self { manifest, table }
    }
}

impl fmt::Debug for LinkedPlugin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LinkedPlugin").finish_non_exhaustive()
    }
}
