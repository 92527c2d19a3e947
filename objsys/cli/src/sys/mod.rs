//! Everything that depends on the operating system, chosen here and nowhere else.

cfg_select! {
    target_os = "linux" => {
        mod linux;
        use linux as system;
    }
    _ => {
        compile_error!("the objsys command needs Linux");
    }
}

pub use system::{channel_from_child, channel_to_parent, die_with_parent, fatal_signal};
