//! The world that the example game lends to its plugin.
//!
//! It is plain Rust, and knows nothing of objsys. This crate has no dependencies whose features
//! could differ, so cargo builds it identically for the host and for the plugin, even in two
//! separate commands.

/// Makes a line of text about the world.
pub type Caption = Box<dyn Fn(&World) -> String>;

/// Every entity, with one `Vec` for each of their components.
#[derive(Default)]
pub struct World {
    /// Across and up, in metres. The floor is at a height of 0.
    pub positions: Vec<[f32; 2]>,
    /// In metres a second.
    pub velocities: Vec<[f32; 2]>,
    /// Closures that make text for the host to show. A closure that a plugin adds still points to
    /// that plugin's code after a swap. That is why a plugin that borrows the world stays mapped.
    pub captions: Vec<Caption>,
}

impl World {
    /// Entities at rest, between 1 and 11 metres above the floor.
    pub fn new(entities: usize) -> Self {
        let positions =
            (0..entities).map(|n| [n as f32, 1.0 + (n % 1000) as f32 / 100.0]).collect();
        Self { positions, velocities: vec![[0.0; 2]; entities], captions: Vec::new() }
    }
}
