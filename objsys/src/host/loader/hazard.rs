//! What a library's file shows about whether the library can be unloaded.

use std::fmt;

use serde::Serialize;

/// A property of a library's file that affects unloading the library.
///
/// ```
#[doc = include_str!("../source/example.rs.in")]
/// for hazard in objsys::Inspection::of(&v1_path)?.hazards() {
///     println!("warning: {hazard}");
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case", tag = "kind", content = "detail")]
#[non_exhaustive]
pub enum Hazard {
    /// The library is marked `NODELETE`, so it stays mapped until the process ends.
    NoDelete,
    /// The library defines this many `STB_GNU_UNIQUE` symbols, which are the statics of C++ inline
    /// functions and templates. Each version gets its own copy of those statics, and does not share
    /// them with other libraries.
    UniqueSymbols(usize),
    /// The library imports this function, which runs the library's code on threads that objsys
    /// cannot track. The library stays mapped until the process ends, unless it declares that it
    /// [joins its own threads](crate::OpenOptions::joins_own_threads).
    UntrackedThreads(String),
    /// The library imports this function, which registers a callback that cannot be withdrawn. The
    /// library stays mapped until the process ends.
    UntrackedCallbacks(String),
    /// The library can install signal handlers. If it leaves a handler installed, or if another
    /// library replaces one of its handlers, it stays mapped until the process ends.
    SignalHandlers,
    /// The library has initial-exec thread-locals. The system takes those from a small reserve,
    /// which repeated swaps use up. After that, the library fails to open.
    StaticThreadLocals,
}

/// Converts both ways between the variants that have the same names here and in the loader.
macro_rules! conversions {
    ($($variant:ident $(($detail:ident))?),* $(,)?) => {
        impl Hazard {
            pub(super) fn from_loader(hazard: objsys_loader::Hazard) -> Option<Self> {
                match hazard {
                    $(objsys_loader::Hazard::$variant $(($detail))? => Some(Self::$variant $(($detail))?),)*
                    _ => None,
                }
            }

            fn into_loader(self) -> objsys_loader::Hazard {
                match self {
                    $(Self::$variant $(($detail))? => objsys_loader::Hazard::$variant $(($detail))?,)*
                }
            }
        }
    };
}

conversions!(
    NoDelete,
    UniqueSymbols(count),
    UntrackedThreads(name),
    UntrackedCallbacks(name),
    SignalHandlers,
    StaticThreadLocals,
);

impl fmt::Display for Hazard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.clone().into_loader().fmt(f)
    }
}
