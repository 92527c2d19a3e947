//! Configurations, as they come from files and from typed hosts.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use objsys::status::EventKind;
use objsys::{HostClass, Registry};
use objsys_tests::plugin;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::support::*;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Settings {
    listen: SocketAddr,
    ratio: f32,
    quota: i128,
    timeout: Duration,
    ports: BTreeMap<Port, Mode>,
    offsets: BTreeMap<i8, BTreeMap<bool, char>>,
    backend: Backend,
    absent: Option<u8>,
    #[serde(flatten)]
    upstream: Option<Upstream>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Port(u16);

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Mode {
    Open,
    Limited(u8),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Backend {
    Remote { at: Ipv4Addr },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Upstream {
    upstream: SocketAddr,
}

const TOML: &str = r#"
    listen = "127.0.0.1:80"
    ratio = 1
    quota = 5
    timeout = { secs = 1, nanos = 2 }
    ports = { 80 = "Open", 443 = { Limited = 3 } }
    offsets = { -1 = { true = "x" } }
    backend = { type = "Remote", at = "10.0.0.1" }
    upstream = "[::1]:81"
"#;

#[test]
fn a_json_file_arrives_as_serde_json_would_read_it() {
    let text = serde_json::to_string(&toml::from_str::<Value>(TOML).unwrap()).unwrap();
    let expected: Settings = serde_json::from_str(&text).unwrap();
    assert!(expected.upstream.is_some());
    let file: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(configure::<Settings>(&file), Ok(format!("{expected:?}")));
    assert_eq!(configure::<Settings>(&expected), Ok(format!("{expected:?}")));
}

#[test]
fn a_toml_file_arrives_as_toml_would_read_it() {
    let expected: Settings = toml::from_str(TOML).unwrap();
    let file: toml::Value = toml::from_str(TOML).unwrap();
    assert_eq!(configure::<Settings>(&file), Ok(format!("{expected:?}")));

    type Dates = BTreeMap<String, toml::value::Datetime>;
    let text = "since = 1979-05-27T07:32:00Z";
    let (file, expected) = (toml::from_str::<toml::Table>(text), toml::from_str::<Dates>(text));
    assert_eq!(configure::<Dates>(&file.unwrap()), Ok(format!("{:?}", expected.unwrap())));
}

#[test]
fn a_bad_setting_is_named() {
    type Listen = BTreeMap<String, SocketAddr>;
    let error = "bad configuration: at `listen`: invalid socket address";
    assert_fails(configure::<Listen>(&json!({"listen": "nowhere"})), error);
    assert_fails(configure::<BTreeMap<u8, u8>>(&json!({"300": 1})), "at `(key)`: ");
    // Only a key is parsed from text.
    assert_fails(configure::<BTreeMap<u8, u8>>(&json!({"3": "1"})), "at `3`: invalid type");
}

#[test]
fn compact_forms_are_still_read() {
    let parts = json!({"V4": [[127, 0, 0, 1], 80]});
    assert_eq!(configure::<SocketAddr>(&parts).unwrap(), "127.0.0.1:80");
    assert_eq!(configure::<[u8; 4]>(&Ipv4Addr::LOCALHOST).unwrap(), "[127, 0, 0, 1]");
}

#[test]
fn a_configuration_for_a_class_that_takes_none_is_reported() {
    struct Silent;
    impl Show for Silent {
        fn show(&self) -> String {
            String::new()
        }
    }
    let registry = Registry::new();
    let events = registry.subscribe();
    let in_host = || HostClass::new::<dyn Show>(|| Silent);
    registry.load_with::<dyn Show>("given nothing", in_host(), &()).unwrap();
    registry.load_with::<dyn Show>("in the host", in_host(), &1).unwrap();
    registry.load_with::<dyn counter::Counter>("in a plugin", plugin("tally-v1"), &1).unwrap();
    let reader = HostClass::<Cell<u8>>::constructed::<dyn Show>();
    registry.load_with::<dyn Show>("swapped", reader, &1).unwrap();
    registry.swap("swapped", in_host()).unwrap();

    let ignored = events.try_iter().filter_map(|event| match &event.kind {
        EventKind::ConfigIgnored { object, .. } => Some((object.clone(), event.to_string())),
        _ => None,
    });
    let (objects, texts): (Vec<_>, Vec<_>) = ignored.unzip();
    assert_eq!(objects, ["in the host", "in a plugin", "swapped"]);
    assert!(texts[1].contains("`Tally` of tally-v1"), "{texts:?}");
}
