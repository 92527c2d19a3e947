//! A game loop that lends a world of a million entities to a physics plugin, and swaps that plugin
//! between two frames. Only the world's address is passed, so nothing is copied.

use std::error::Error;
use std::time::Instant;

use objsys::{CallError, Handle, Plugin, Registry};
use physics::Physics;
use world::World;

const ENTITIES: usize = 1_000_000;
const FRAMES_A_SECOND: u32 = 30;

fn main() -> Result<(), Box<dyn Error>> {
    play(&mut World::new(ENTITIES))
}

fn play(world: &mut World) -> Result<(), Box<dyn Error>> {
    let path = plugin_builder::rust("gravity");
    // SAFETY: this is the workspace's own plugin.
    let open = || unsafe { Plugin::open(&path) };
    let registry = Registry::new();

    let physics = registry.load::<dyn Physics>("physics", open()?.class("Clay")?)?;
    play_one_second("Clay", &physics, world)?;

    // Each open loads a new copy of the library, just as it would for a rebuilt file. The world is
    // not moved, and the caption that the first copy added keeps working.
    registry.swap("physics", open()?.class("Rubber")?)?;
    play_one_second("Rubber", &physics, world)?;

    println!("\n{}", registry.status());
    Ok(())
}

fn play_one_second(
    class: &str,
    physics: &Handle<dyn Physics>,
    world: &mut World,
) -> Result<(), CallError> {
    physics.start(world)?;
    let began = Instant::now();
    for _ in 0..FRAMES_A_SECOND {
        physics.step(world, 1.0 / FRAMES_A_SECOND as f32)?;
    }
    let frame = began.elapsed() / FRAMES_A_SECOND;
    let captions: Vec<_> = world.captions.iter().map(|caption| caption(world)).collect();
    let entities = world.positions.len();
    println!("{class}: {entities} entities in {frame:.1?} a frame; {}", captions.join(", "));
    Ok(())
}

#[test]
fn both_versions_move_the_world_and_their_captions_outlive_the_registry() {
    let mut world = World::new(ENTITIES);
    let address = world.positions.as_ptr();
    play(&mut world).unwrap();
    assert_eq!(world.positions.as_ptr(), address);

    // The lowest entity landed as clay and lies still. The highest landed as rubber.
    assert_eq!(world.positions[0][1], 0.0);
    assert!(world.velocities[ENTITIES - 1][1] > 1.0);
    let [clay, rubber] = &world.captions[..] else { panic!("each version adds one caption") };
    assert!(clay(&world).ends_with("000 on the floor"), "{}", clay(&world));
    assert!(rubber(&world).ends_with("000 rising"), "{}", rubber(&world));
}
