//! What a library's file tells about how it will unload.

use std::fmt;

use serde::Serialize;

use super::elf::Elf;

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
            Self::StaticThreadLocals => {
                write!(f, "it has initial-exec thread-locals, whose space runs out over many swaps")
            }
        }
    }
}

fn of_import(name: &str) -> Option<Hazard> {
    let threads = |name: &str| Some(Hazard::UntrackedThreads(name.to_owned()));
    match name {
        _ if name.starts_with("_ZNSt6thread15_M_start_thread") => threads("std::thread"),
        _ if name.starts_with("_ZN5boost6thread21start_thread_noexcept") => {
            threads("boost::thread")
        }
        _ if name.starts_with("_ZN7QThread5start") => threads("QThread"),
        "thrd_create" | "clone" | "timer_create" | "mq_notify" | "getaddrinfo_a" | "aio_read"
        | "aio_read64" | "aio_write" | "aio_write64" | "lio_listio" | "lio_listio64"
        | "g_thread_new" | "g_thread_try_new" | "g_thread_pool_new" | "uv_thread_create" => {
            threads(name)
        }
        "on_exit" => Some(Hazard::UntrackedCallbacks(name.to_owned())),
        "signal" | "sigaction" | "sigset" | "bsd_signal" | "sysv_signal" | "__sysv_signal" => {
            Some(Hazard::SignalHandlers)
        }
        _ => None,
    }
}

pub(super) fn find(elf: &Elf) -> Vec<Hazard> {
    let unique = elf.unique_symbols().count();
    let mut hazards = Vec::new();
    hazards.extend(elf.is_nodelete().then_some(Hazard::NoDelete));
    hazards.extend((unique > 0).then_some(Hazard::UniqueSymbols(unique)));
    hazards.extend(elf.has_static_tls().then_some(Hazard::StaticThreadLocals));
    for hazard in elf.imports().filter_map(|(name, _)| of_import(name)) {
        if !hazards.contains(&hazard) {
            hazards.push(hazard);
        }
    }
    hazards
}
