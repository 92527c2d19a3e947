//! Features of a library's file that affect whether it can be unloaded.

use std::fmt;

/// A feature of a library's file that affects whether the library can be unloaded.
/// [`Snapshot::hazards`](crate::Snapshot::hazards) lists them.
///
/// ```
/// # let _folder = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/example.rs.in"));
/// let snapshot = objsys_loader::Snapshot::take("libgain.so", None)?;
/// assert!(!snapshot.hazards().contains(&objsys_loader::Hazard::NoDelete));
/// # Ok::<(), objsys_loader::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hazard {
    /// The library is marked `NODELETE`, so it stays mapped for good.
    NoDelete,
    /// The library defines this many `STB_GNU_UNIQUE` symbols, which are the statics of C++ inline
    /// functions and templates. Each version gets its own copy of them, which other libraries do
    /// not share.
    UniqueSymbols(usize),
    /// The library imports this function, which runs the library's code on threads that cannot be
    /// tracked. The library stays mapped for good, unless it is declared to [join its own
    /// threads](crate::LoadOptions::joins_own_threads).
    UntrackedThreads(String),
    /// The library imports this function, which keeps a pointer into the library, such as a
    /// callback, and offers no way to withdraw it. The library stays mapped for good.
    UntrackedCallbacks(String),
    /// The library can install signal handlers. It stays mapped for good if it leaves a handler
    /// installed, or if another library replaces one of its handlers.
    SignalHandlers,
    /// The library has initial-exec thread-locals. Their space comes from a small reserve, which
    /// repeated swaps use up. After that, the library fails to open.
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
