//! Saved fields that the new version does not read.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::mpsc::{self, Sender};

use objsys::{HostClass, Registry, SavedState, Transfer, TransferError};
use objsys_tests::isolated;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::support::*;

#[track_caller]
fn unread<New: Data>(state: impl Data) -> Vec<String> {
    carry::<New>(state).unwrap().1.unread_fields
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
struct User {
    #[serde(alias = "login")]
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    age: Option<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    One { user: User },
    Many { set: HashSet<User>, map: HashMap<u32, User> },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Flat<T> {
    #[serde(flatten)]
    inner: T,
}

#[test]
fn a_renamed_field_is_named_and_the_swap_succeeds() {
    let (arrived, report) = carry::<User>(json!({"nick": "ada", "age": 36})).unwrap();
    assert_eq!(arrived, r#"User { name: "", age: Some(36) }"#);
    assert_eq!(report.unread_fields, ["nick"]);
}

#[test]
fn the_option_refuses_the_swap_and_the_old_version_keeps_the_field() {
    let (registry, handle) = holding(json!({"nick": "ada"}));
    let before = handle.show();
    let strict = patient().refuse_unread_fields(true);
    assert_fails(registry.swap_with("it", reading::<User>(), &strict), "nick");
    assert_eq!(handle.show(), before);
    registry.swap_with("it", reading::<Value>(), &strict).unwrap();
}

#[test]
fn a_field_of_a_collections_elements_is_named_once() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Users<T> {
        lists: Vec<T>,
        names: BTreeMap<String, T>,
        numbers: BTreeMap<u8, Result<T, ()>>,
    }
    let user = json!({"name": "ada", "mail": {"a": 1}});
    let by_name: BTreeMap<_, _> = (0..1000).map(|n| (format!("user{n}"), user.clone())).collect();
    let numbers = BTreeMap::from([(7, Ok(user.clone()))]);
    let state = Users { lists: vec![user; 1000], names: by_name, numbers };
    assert_eq!(
        unread::<Users<User>>(state),
        ["lists[*].mail", "names[*].mail", "numbers[*].Ok.mail"]
    );
}

#[test]
fn fields_that_serde_drops_from_its_buffer_are_named() {
    let tagged = json!({"type": "One", "user": {"name": "ada", "mail": "a"}, "since": 1});
    assert_eq!(unread::<Tagged>(tagged), ["since", "user.mail"]);
    assert_eq!(unread::<Flat<User>>(json!({"name": "ada", "mail": "a"})), ["mail"]);

    // A flattened `Option` turns any error into `None`.
    assert_eq!(unread::<Flat<Option<User>>>(json!({"name": 5, "age": 1})), ["age", "name"]);

    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Ambiguous {
        Short { x: u8 },
        Long { x: u8, y: u8 },
    }
    assert_eq!(unread::<Ambiguous>(Ambiguous::Long { x: 1, y: 2 }), ["y"]);
}

#[test]
fn aliases_empty_fields_and_a_new_order_are_not_taken_for_losses() {
    let user = json!({"login": "ada", "age": null});
    assert_eq!(unread::<User>(user.clone()), [""; 0]);
    assert_eq!(unread::<Flat<User>>(user), [""; 0]);

    let user = |n: u32| User { name: n.to_string(), age: n.is_multiple_of(2).then_some(1) };
    let (set, map) = ((0..100).map(user).collect(), (0..100).map(|n| (n, user(n))).collect());
    assert_eq!(unread::<Tagged>(Tagged::Many { set, map }), [""; 0]);
}

#[test]
fn a_build_reads_all_of_its_own_list_of_hash_maps() {
    let labels = |names: [&str; 2]| Flat { inner: HashMap::from(names.map(|it| (it.into(), 1))) };
    let list: Vec<Flat<HashMap<String, u8>>> =
        (0..200).map(|n| labels(if n % 2 == 0 { ["x", "y"] } else { ["p", "q"] })).collect();
    assert_eq!(unread::<Vec<Flat<HashMap<String, u8>>>>(list), [""; 0]);
}

#[test]
fn an_alias_is_told_from_a_dropped_field_whatever_their_values() {
    #[derive(Clone, Debug, Default, Serialize, Deserialize)]
    #[serde(default)]
    struct Settings {
        verbose: bool,
        #[serde(alias = "boss")]
        owner: User,
    }
    // `admin` equals the default of `verbose`, and `boss` comes back with a field more.
    let state = json!({"admin": false, "boss": {"age": 36}});
    assert_eq!(unread::<Flat<Settings>>(state.clone()), ["admin"]);
    assert_eq!(unread::<Flat<Option<Settings>>>(state), ["admin"]);
}

/// The manual lists these as what serde itself cannot do.
#[test]
fn serde_takes_the_first_reading_that_fits() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Number {
        Float(f64),
        Integer(i64),
    }
    assert_eq!(carry::<Number>(Number::Integer(1)).unwrap().0, "Float(1.0)");
    let arrived = carry::<Flat<Option<User>>>(Flat { inner: None::<User> }).unwrap().0;
    assert_eq!(arrived, format!("{:?}", Flat { inner: Some(User::default()) }));
}

#[test]
fn an_upgrade_leaves_unread_only_what_none_of_its_decodings_read() {
    struct Upgraded;

    impl Show for Upgraded {
        fn show(&self) -> String {
            String::new()
        }
    }

    impl Transfer for Upgraded {
        type State = ();
        const STATE_VERSION: u32 = 2;
        const ACCEPTED_VERSIONS: &'static [u32] = &[1];

        fn save(&self) {}

        fn restore(&mut self, (): ()) -> Result<(), TransferError> {
            Ok(())
        }

        fn upgrade(saved: SavedState<'_>) -> Result<(), TransferError> {
            #[derive(Deserialize)]
            struct Owner {
                #[serde(rename = "owner")]
                _owner: User,
            }
            saved.decode::<User>()?;
            saved.decode::<Owner>().map(drop)
        }
    }

    let (registry, _) = holding(json!({"name": "a", "owner": {"name": "b", "mail": 1}, "old": 2}));
    let class = HostClass::new::<dyn Show>(|| Upgraded).with_transfer();
    let report = registry.swap_with("it", class, &patient()).unwrap();
    assert_eq!(report.unread_fields, ["old", "owner.mail"]);
}

#[test]
fn an_unread_field_and_an_ignored_configuration_are_each_logged_as_a_warning() {
    struct Warnings(Sender<String>);
    impl<S: tracing::Subscriber> Layer<S> for Warnings {
        fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
            if *event.metadata().level() == tracing::Level::WARN {
                self.0.send(format!("{event:?}")).unwrap();
            }
        }
    }
    isolated(|| {
        let (sender, warnings) = mpsc::channel();
        let subscriber = tracing_subscriber::registry().with(Warnings(sender));
        tracing::subscriber::set_global_default(subscriber).unwrap();
        carry::<User>(json!({"nick": "ada"})).unwrap();
        Registry::new().load_with::<dyn Show>("it", reading::<u8>(), &1).unwrap();
        let warnings: Vec<_> = warnings.try_iter().collect();
        let says = |at: usize, words| warnings[at].contains(words);
        assert!(warnings.len() == 2 && says(0, "nick") && says(1, "`+ Construct`"), "{warnings:?}");
    });
}
