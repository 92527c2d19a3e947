//! Finds the hazards in a DLL's imports.

use super::Pe;
use crate::hazard::Hazard;

/// Functions that have the caller's code run later, on threads that are not the caller's own. Each
/// entry matches every name that begins with it.
const THREADS: [&str; 23] = [
    "BindIoCompletionCallback",
    "CreateFiber",
    "CreateRemoteThread",
    "CreateThreadpool",
    "CreateTimerQueueTimer",
    "EventRegister",
    "GetAddrInfoEx",
    "NotifyServiceStatusChange",
    "NtCreateThread",
    "NtQueueApcThread",
    "QueueUserAPC",
    "QueueUserWorkItem",
    "RegisterTraceGuids",
    "RegisterWaitForSingleObject",
    "RtlCreateUserThread",
    "RtlQueueWorkItem",
    "TpAlloc",
    "TrySubmitThreadpoolCallback",
    "pthread_create",
    "thrd_create",
    "_Thrd_create",
    "_Thrd_start",
    "?_Schedule_chore",
];

/// Functions that keep a pointer to the caller's code.
const REGISTRATIONS: [&str; 22] = [
    "?_set_new_handler@@YAP6AH_K@ZP6AH0@Z@Z",
    "?_set_se_translator@@YAP6AXIPEAU_EXCEPTION_POINTERS@@@ZP6AXI0@Z@Z",
    "?set_new_handler@std@@YAP6AXXZP6AXXZ@Z",
    "AddVectoredContinueHandler",
    "LdrRegisterDllNotification",
    "RegisterApplicationRecoveryCallback",
    "RegisterServiceCtrlHandlerExW",
    "RegisterServiceCtrlHandlerW",
    "RtlAddVectoredExceptionHandler",
    "RtlInstallFunctionTableCallback",
    "_ZSt13set_terminatePFvvE",
    "_ZSt15set_new_handlerPFvvE",
    "__cxa_thread_atexit",
    "_set_invalid_parameter_handler",
    "_set_new_handler",
    "_set_purecall_handler",
    "_set_se_translator",
    "_set_thread_local_invalid_parameter_handler",
    "pthread_key_create",
    "set_terminate",
    "signal",
    "tss_create",
];

pub(super) fn find(pe: &Pe) -> Vec<Hazard> {
    let mut hazards = Vec::new();
    let imports = pe.dependencies.iter().flat_map(|it| &it.imports);
    for hazard in imports.filter_map(|(name, _)| of_import(name)) {
        if !hazards.contains(&hazard) {
            hazards.push(hazard);
        }
    }
    hazards
}

/// The hazard of calling the function `name`, if it has one.
pub(crate) fn of_import(name: &str) -> Option<Hazard> {
    let threads = |name: &str| Some(Hazard::UntrackedThreads(name.to_owned()));
    match name {
        "_beginthread" => threads(name),
        _ if name.starts_with("_ZNSt6thread15_M_start_thread") => threads("std::thread"),
        _ if REGISTRATIONS.contains(&name) => Some(Hazard::UntrackedCallbacks(name.to_owned())),
        _ => threads(THREADS.iter().find(|known| name.starts_with(**known))?),
    }
}
