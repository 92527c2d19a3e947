//! Everything that depends on the operating system, chosen here and nowhere else.
//!
//! Each system has a folder with the modules below. The code for loading and unloading libraries is
//! in the `sys` module of `objsys-loader`.

cfg_select! {
    unix => {
        mod unix;
        use unix as system;
    }
    windows => {
        mod windows;
        use windows as system;
    }
    _ => {
        compile_error!("objsys's host supports only Unix systems and Windows");
    }
}

#[cfg(feature = "watch")]
pub(crate) use system::file;
#[cfg(feature = "stress")]
pub(crate) use system::memory;
pub(crate) use system::thread;
