//! Everything that depends on the operating system, chosen here and nowhere else.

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
        compile_error!("the objsys command supports only Unix systems and Windows");
    }
}

pub use system::{channel_from_child, channel_to_parent, die_with_parent, fatal_signal, full_path};
