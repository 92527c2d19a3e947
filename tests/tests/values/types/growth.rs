//! Extensible structs and enums, between builds that know different members of them.

use objsys::{Handle, Inspection, Interface, Plugin, Registry};

use super::api::growth::{clashing, new, old};
use super::{assert_fails, property_of, with_plugin};
use crate::random::any;

fn settings() -> new::Settings {
    let presets = vec![new::Settings { gain: 3.0, ..Default::default() }];
    new::Settings { rate: 8, gain: 0.5, name: "a".into(), presets }
}

fn moved() -> new::Event {
    let then = Some(Box::new(new::Event::Start(1)));
    new::Event::Moved { by: 1, to: u128::MAX - 1, why: "b".into(), then }
}

#[test]
fn added_members_cross_between_builds_that_have_them() {
    property_of::<dyn new::Mixer>(Some("NewMixer"), 50, |it, rng| {
        let sent = new::Settings { gain: any(rng), name: any(rng), ..settings() };
        let (_, back, event) = it.echo(sent.clone(), moved()).unwrap();
        assert_eq!((&back, event), (&sent, moved()));
        assert_eq!(it.strict(new::Command::Pause), Ok(new::Command::Pause));
        let mut all = vec![sent.clone()];
        it.tune_all(&mut all).unwrap();
        assert_eq!(all[0], new::Settings { rate: 9, ..sent });
    });
}

#[test]
fn a_new_plugin_gives_defaults_to_what_an_old_host_lacks() {
    property_of::<dyn old::Mixer>(Some("NewMixer"), 2, |it, _| {
        let sent = old::Settings { rate: 8, name: "a".into() };
        let seen = r#"Settings { rate: 8, gain: 1.0, name: "a", presets: [] } Start(3)"#;
        let expected = (seen.to_owned(), sent.clone(), old::Event::Start(3));
        assert_eq!(it.echo(sent, old::Event::Start(3)), Ok(expected));
        assert_eq!(it.strict(old::Command::Play), Ok(old::Command::Play));
    });
}

#[test]
fn an_old_plugin_ignores_fields_and_reports_variants_that_it_lacks() {
    property_of::<dyn new::Mixer>(Some("OldMixer"), 2, |it, _| {
        let (seen, back, event) = it.echo(settings(), moved()).unwrap();
        assert_eq!(seen, r#"Settings { rate: 8, name: "a" } Unknown"#);
        assert_eq!(back, new::Settings { gain: 1.0, presets: Vec::new(), ..settings() });
        assert_eq!(event, new::Event::Unknown);
        assert_fails(it.strict(new::Command::Pause), "before `Command` gained the variant `Pause`");
    });
}

#[test]
fn a_write_back_by_an_old_plugin_erases_nothing() {
    property_of::<dyn new::Mixer>(Some("OldMixer"), 2, |it, _| {
        let mut track = new::Track { settings: settings() };
        it.tune(&mut track).unwrap();
        assert_eq!(track.settings, new::Settings { rate: 9, ..settings() });

        let mut all = Vec::new();
        it.tune_all(&mut all).unwrap();
        assert_eq!(all, [new::Settings { rate: 1, gain: 1.0, ..Default::default() }]);

        let (mut all, mut event) = (vec![settings()], moved());
        assert_fails(it.tune_all(&mut all), "has a field that was added after");
        assert_fails(it.rewrite(&mut event), "has a variant that was added after");
        assert_eq!((all, event), (vec![settings()], moved()));
    });
}

fn load<I: Interface + ?Sized>(plugin: &Plugin, class: &str) -> Result<Handle<I>, String> {
    Registry::new().load("it", plugin.class(class).unwrap()).map_err(|error| error.to_string())
}

#[test]
fn a_member_that_was_added_with_two_types_is_refused_at_load() {
    with_plugin(|plugin| {
        load::<dyn clashing::Mixer>(&plugin, "OldMixer").unwrap();
        let error = load::<dyn clashing::Mixer>(&plugin, "NewMixer").unwrap_err();
        assert!(error.contains("gain: u64") && error.contains("gain: f32"), "{error}");

        let listing = Inspection::of(plugin_builder::rust("types")).unwrap().to_string();
        let expected = "struct Settings { rate: u32, name: String, added: .. { gain: f32, presets";
        assert!(listing.contains(expected), "{listing}");
    });
}
