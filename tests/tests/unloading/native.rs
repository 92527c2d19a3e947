//! Plugins that leave their memory and their code in a native value.

#[path = "../../fixtures/types/src/api/native.rs"]
mod api;

use std::sync::mpsc::{Sender, channel};

use objsys::{Error, Handle, Holder, OpenOptions, Plugin, Registry, Retirement};
use objsys_tests::{PATIENCE, eventually, isolated, open};
use physics::Physics;
use world::World;

#[test]
fn what_a_plugin_allocated_into_the_value_is_not_freed_with_its_leftovers() {
    isolated(|| {
        let options = OpenOptions::new().free_leftovers(true);
        // SAFETY: it is the tests' own plugin.
        let plugin = unsafe { Plugin::open_with(plugin_builder::rust("types"), &options) }.unwrap();
        let (registry, mut bytes) = (Registry::new(), Vec::new());
        registry.load::<dyn api::Canvas>("it", plugin).unwrap().grow(&mut bytes, 1 << 20).unwrap();
        registry.unload("it").unwrap().wait(PATIENCE).unwrap();
        assert!(bytes == vec![7; 1 << 20]);
    });
}

#[test]
fn a_plugin_stays_mapped_for_what_it_left_in_the_value() {
    isolated(|| {
        let (registry, mut world) = (Registry::new(), World::new(10));
        let source = open(plugin_builder::rust("gravity")).class("Clay").unwrap();
        let physics = registry.load::<dyn Physics>("it", source).unwrap();
        physics.start(&mut world).unwrap();
        physics.step(&mut world, 10.0).unwrap();

        stays_mapped_for("world::World", &registry.unload("it").unwrap());
        assert_eq!(world.captions[0](&world), "10 on the floor");
    });
}

#[test]
fn so_does_one_that_reaches_the_value_only_through_a_look_up() {
    struct Queue(Sender<Handle<dyn api::Labeller>>);
    impl api::Schedule for Queue {
        fn add(&self, labeller: Handle<dyn api::Labeller>) {
            self.0.send(labeller).unwrap();
        }
    }
    isolated(|| {
        let (registry, (sender, added), mut label) = (Registry::new(), channel(), "");
        registry.register::<dyn api::Schedule>("schedule", Queue(sender)).unwrap();
        let plugin = open(plugin_builder::rust("types"));
        registry.load_with::<dyn api::Nursery>("it", plugin, &Some("schedule")).unwrap();
        added.try_recv().unwrap().label(&mut label).unwrap();

        stays_mapped_for("&str", &registry.unload("it").unwrap());
        assert_eq!(label, "in the plugin");
    });
}

#[track_caller]
fn stays_mapped_for(name: &str, retirement: &Retirement) {
    let words = format!("native `{name}`");
    eventually("it stays for its reason alone", || match retirement.wait(PATIENCE / 10_000) {
        Err(Error::StillHeld { holders, .. }) => {
            matches!(&holders[..], [Holder::Loader(reason)] if reason.contains(&words))
        }
        other => panic!("{other:?}"),
    });
}
