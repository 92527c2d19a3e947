//! Finds the hazards in an ELF file.

use super::Elf;
use crate::hazard::Hazard;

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
