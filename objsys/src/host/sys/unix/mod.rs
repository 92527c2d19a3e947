//! Linux, macOS and other Unix systems.

#[cfg(feature = "watch")]
pub(crate) mod file;
#[cfg(feature = "stress")]
#[cfg_attr(
    all(target_os = "linux", target_env = "gnu", not(objsys_plain)),
    path = "memory_glibc.rs"
)]
pub(crate) mod memory;
pub(crate) mod thread;
