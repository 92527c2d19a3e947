//! What a library's file tells about how it will unload.

use std::fmt;

use serde::Serialize;

/// Something in a library's file that bears on unloading it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case", tag = "kind", content = "detail")]
#[non_exhaustive]
pub enum Hazard {
    /// It is marked `NODELETE`, so it stays mapped for good.
    NoDelete,
    /// It defines this many `STB_GNU_UNIQUE` symbols: C++ inline and template statics. Each version
    /// gets its own copy of them, which other libraries do not share.
    UniqueSymbols(usize),
    /// It imports this function, which runs its code on threads that cannot be tracked. It stays
    /// mapped for good, unless it declares that it joins its own threads.
    UntrackedThreads(String),
    /// It imports this function, which registers a callback that cannot be withdrawn. It stays
    /// mapped for good.
    UntrackedCallbacks(String),
    /// It can install signal handlers, and stays mapped for good if it leaves one installed or
    /// another library replaces one.
    SignalHandlers,
    /// It has initial-exec thread-locals. These come from a small reserve that swaps use up, after
    /// which it fails to open.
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
