//! What a library's file tells about how it will unload.

use std::fmt;

/// Something in a library's file that bears on unloading it. See
/// [`Snapshot::hazards`](crate::Snapshot::hazards).
#[derive(Clone, Debug, PartialEq, Eq)]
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
    /// It imports this function, which keeps a pointer to its code or data, such as a callback,
    /// that cannot be withdrawn. It stays mapped for good.
    UntrackedCallbacks(String),
    /// It can install signal handlers, and stays mapped for good if it leaves one installed or
    /// another library replaces one.
    SignalHandlers,
    /// It has initial-exec thread-locals. These come from a small reserve that swaps use up, after
    /// which it fails to open.
    StaticThreadLocals,
}

impl fmt::Display for Hazard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoDelete => write!(f, "it is marked NODELETE"),
            Self::UniqueSymbols(count) => write!(
                f,
                "it has unique symbols ({count} STB_GNU_UNIQUE), of which each version gets its own copy"
            ),
            Self::UntrackedThreads(name) => {
                write!(f, "it uses {name}, whose threads cannot be tracked")
            }
            Self::UntrackedCallbacks(name) => {
                write!(f, "it uses {name}, whose callbacks cannot be withdrawn")
            }
            Self::SignalHandlers => write!(f, "it can install signal handlers"),
            Self::StaticThreadLocals => write!(
                f,
                "it has initial-exec thread-locals, whose space runs out over many swaps; use the \
                 feature `local_dynamic_tls` of mimalloc or `disable_initial_exec_tls` of jemalloc, \
                 or compile C with `-ftls-model=global-dynamic`"
            ),
        }
    }
}
