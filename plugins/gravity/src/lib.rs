//! A sample plugin: two kinds of physics for the example game.

use physics::Physics;
use world::World;

const GRAVITY: f32 = 9.81;

/// Entities fall, and keep `bounce` of their speed when they reach the floor.
fn fall(world: &mut World, seconds: f32, bounce: f32) {
    for ([_, height], [_, speed]) in world.positions.iter_mut().zip(&mut world.velocities) {
        *speed -= GRAVITY * seconds;
        *height += *speed * seconds;
        if *height < 0.0 {
            (*height, *speed) = (0.0, -*speed * bounce);
        }
    }
}

#[derive(Default)]
struct Clay;

impl Physics for Clay {
    fn start(&self, world: &mut World) {
        world.captions.push(Box::new(|world| {
            let landed = world.positions.iter().filter(|[_, height]| *height == 0.0);
            format!("{} on the floor", landed.count())
        }));
    }

    fn step(&self, world: &mut World, seconds: f32) {
        fall(world, seconds, 0.0);
    }
}

#[derive(Default)]
struct Rubber;

impl Physics for Rubber {
    fn start(&self, world: &mut World) {
        world.captions.push(Box::new(|world| {
            let rising = world.velocities.iter().filter(|[_, speed]| *speed > 1.0);
            format!("{} rising", rising.count())
        }));
    }

    fn step(&self, world: &mut World, seconds: f32) {
        fall(world, seconds, 0.8);
    }
}

objsys::export!(Clay: Physics, Rubber: Physics);
