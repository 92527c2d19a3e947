//! Finds the hazards in an ELF file.

use object::elf::{EM_AARCH64, PT_TLS, R_AARCH64_TLS_TPREL, Rela64, SHT_RELA};
use object::read::elf::{FileHeader as _, ProgramHeader as _, SectionHeader as _};

use super::{Elf, NE};
use crate::hazard::Hazard;

/// Functions that keep a pointer to the caller's code or data on the heap, where the search of
/// static variables cannot find it. Some are paired with a function that withdraws the pointer. A
/// library that imports that second function too is assumed to call it.
const REGISTRATIONS: [(&str, Option<&str>); 25] = [
    ("on_exit", None),
    ("register_printf_function", None),
    ("register_printf_specifier", None),
    ("register_printf_type", None),
    ("__register_frame", Some("__deregister_frame")),
    ("g_quark_from_static_string", None),
    ("g_intern_static_string", None),
    ("g_type_register_static", None),
    ("g_type_register_static_simple", None),
    ("g_boxed_type_register_static", None),
    ("g_enum_register_static", None),
    ("g_flags_register_static", None),
    ("g_log_set_handler", Some("g_log_remove_handler")),
    ("OPENSSL_atexit", None),
    ("OSSL_PROVIDER_add_builtin", None),
    ("CRYPTO_get_ex_new_index", Some("CRYPTO_free_ex_index")),
    ("ERR_load_strings", Some("ERR_unload_strings")),
    ("ERR_load_strings_const", Some("ERR_unload_strings")),
    ("ENGINE_add", Some("ENGINE_remove")),
    ("sqlite3_auto_extension", Some("sqlite3_cancel_auto_extension")),
    ("PyImport_AppendInittab", None),
    ("PyModule_Create2", None),
    ("PyType_Ready", None),
    ("_ZN6google8protobuf8internal14AddDescriptorsEPKNS1_15DescriptorTableE", None),
    ("_ZN6google8protobuf8internal20AddDescriptorsRunnerC1EPKNS1_15DescriptorTableE", None),
];

pub(crate) fn of_import(name: &str) -> Option<Hazard> {
    let threads = |name: &str| Some(Hazard::UntrackedThreads(name.to_owned()));
    match name {
        _ if name.starts_with("_ZNSt6thread15_M_start_thread") => threads("std::thread"),
        _ if name.starts_with("_ZN5boost6thread21start_thread_noexcept") => {
            threads("boost::thread")
        }
        _ if name.starts_with("_ZN7QThread5start") => threads("QThread"),
        // `timer_create` and `mq_notify` seldom start threads, so their calls are examined instead.
        "thrd_create" | "clone" | "getaddrinfo_a" | "aio_read" | "aio_read64" | "aio_write"
        | "aio_write64" | "lio_listio" | "lio_listio64" | "g_thread_new" | "g_thread_try_new"
        | "g_thread_pool_new" | "uv_thread_create" => threads(name),
        "signal" | "sigaction" | "sigset" | "bsd_signal" | "sysv_signal" | "__sysv_signal" => {
            Some(Hazard::SignalHandlers)
        }
        _ => None,
    }
}

/// On aarch64, GNU ld sets no flag for initial-exec thread-locals, so only the relocations show them.
fn has_aarch64_static_tls(elf: &Elf) -> bool {
    let tables = elf.allocated_of(SHT_RELA).filter_map(|it| it.data_as_array(NE, elf.bytes).ok());
    elf.header.e_machine(NE) == EM_AARCH64
        && elf.segments.iter().any(|segment| segment.p_type(NE) == PT_TLS)
        && tables.flatten().any(|it: &Rela64<_>| it.r_type(NE, false) == R_AARCH64_TLS_TPREL)
}

pub(super) fn find(elf: &Elf) -> Vec<Hazard> {
    let unique = elf.unique_symbols().count();
    let mut hazards = Vec::new();
    hazards.extend(elf.is_nodelete().then_some(Hazard::NoDelete));
    hazards.extend((unique > 0).then_some(Hazard::UniqueSymbols(unique)));
    hazards.extend(
        (elf.has_static_tls() || has_aarch64_static_tls(elf)).then_some(Hazard::StaticThreadLocals),
    );
    let registration = |name: &str| {
        let (_, undo) = REGISTRATIONS.iter().find(|(known, _)| *known == name)?;
        let is_undone = undo.is_some_and(|undo| elf.imports().any(|(other, _)| other == undo));
        (!is_undone).then(|| Hazard::UntrackedCallbacks(name.to_owned()))
    };
    for hazard in
        elf.imports().filter_map(|(name, _)| of_import(name).or_else(|| registration(name)))
    {
        if !hazards.contains(&hazard) {
            hazards.push(hazard);
        }
    }
    hazards
}
