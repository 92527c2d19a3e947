//! Everything that depends on the operating system, chosen here and nowhere else.
//!
//! Each system has a folder that provides the items below. Nothing above this module names a
//! system. `--cfg objsys_plain` makes Linux with glibc use the plain back end too.
//!
//! | Item | Its job |
//! | --- | --- |
//! | `FORMAT` | The format of the libraries that it loads. |
//! | `REASON_TO_STAY_MAPPED` | Why it unmaps no library at all, if it does not. |
//! | `open_without_blocking`, `PrivateCopy` | Opens the original file, and keeps a copy that nothing else can change. |
//! | `Prepared`, `Module` | A copy that is ready to load, and a loaded one. A `Module` says why it cannot be closed, if it cannot. A system that never unloads always gives a reason. |
//! | `Resources` | What must be kept while a library is mapped. Releasing them tells what it left behind. |
//! | `create_private_folder`, `trusted_variable` | What a named copy needs. |
//! | `Tracking` | What the system records of one library. It is part of that library's `Image`. |
//! | `locals` | The destructors that libraries have registered for the end of a thread. |
//! | `is_exiting` | Whether the process has begun to exit, after which nothing retires. |
//! | `spawn`, `set_thread_name`, `ForkLock`, `Global` | Threads and locks that still work in a forked child. |

#[cfg(unix)]
mod unix;

cfg_select! {
    not(target_pointer_width = "64") => {
        compile_error!("objsys-loader needs a 64-bit target");
    }
    all(target_os = "linux", target_env = "gnu", not(objsys_plain)) => {
        mod glibc;
        use glibc as system;
    }
    unix => {
        mod heap_copy;
        mod plain;
        use plain as system;
    }
    windows => {
        mod heap_copy;
        mod windows;
        use windows as system;
    }
    _ => {
        compile_error!("objsys-loader supports only Unix systems and Windows");
    }
}

pub(crate) use system::{
    FORMAT, ForkLock, Global, Module, Prepared, PrivateCopy, REASON_TO_STAY_MAPPED, Resources,
    Tracking, create_private_folder, is_exiting, locals, open_without_blocking, set_thread_name,
    spawn, trusted_variable,
};
