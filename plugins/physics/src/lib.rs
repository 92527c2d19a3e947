//! The interface between the example game and its plugin.

use world::World;

/// Moves the entities of a world.
///
/// Host and plugin are built from one source tree, and both use the system's allocator, as a native
/// parameter requires.
#[objsys::interface]
pub trait Physics {
    /// Adds this version's caption.
    fn start(&self, #[objsys(unsafe(native))] world: &mut World);

    /// Advances the world by one frame.
    #[blocking]
    fn step(&self, #[objsys(unsafe(native))] world: &mut World, seconds: f32);
}
