//! What an inspection reports, and whether its verdicts are those of a real swap.

use objsys::{Hazard, Inspection, OpenErrorKind, Registry};
use objsys_tests::open;
use serde_json::{Value, json};

use crate::agent;
use crate::support::{class, inspect, manifest, method};

#[test]
fn the_listing_shows_state_methods_and_definitions() {
    let point = json!({"struct": ["Point", [["x", "f32"]]]});
    let shape = json!({"enum": ["Shape", [["Dot", [["at", point]]], ["Nothing", []]]]});
    let mut draw = method("draw", json!([{"slice": shape}]), json!({"option": point}));
    (draw["param_names"], draw["default"]) = (json!(["shapes"]), json!(true));
    let mut pen = class("Pen", "Canvas", json!([draw]));
    pen["state"] = json!({"name": "Ink", "version": 2, "accepts": [1]});
    let text = json!({"abi": 1, "name": "pens", "version": "3.1", "aborts_on_panic": true, "classes": [pen]});
    let inspection = inspect(text.to_string()).unwrap();
    let expected = format!(
        "\
plugin pens 3.1
  file: {}
  ABI version: 1
  built with panic = \"abort\": a panic in it ends the process

class Pen: Canvas
  state: `Ink` version 2 (also accepts [1])
  trait Canvas {{
      fn draw(shapes: &[Shape]) -> Option<Point> {{ .. }}
  }}
  enum Shape {{ Dot {{ at: Point }}, Nothing }}
  struct Point {{ x: f32 }}

unloading hazards: none",
        inspection.path().display()
    );
    assert_eq!(inspection.to_string(), expected);
    assert!(inspection.aborts_on_panic());
}

#[test]
fn a_real_plugin_shows_its_classes_and_hazards() {
    let inspection = Inspection::of(&*agent::BUILT).unwrap();
    assert_eq!((inspection.name(), inspection.version()), ("agent", "2.0"));
    assert!(inspection.classes().eq(["Keeper", "Forgetter"]));
    let starter = if cfg!(windows) { "_beginthread" } else { "thrd_create" };
    assert_eq!(inspection.hazards(), [Hazard::UntrackedThreads(starter.into())]);
    let json = json!(inspection);
    assert_eq!(json["classes"][0]["state"]["accepts"], json!([7, 8]));
    assert_eq!(json["hazards"][0]["detail"], starter);
    // Its two classes have one interface.
    assert_eq!(inspection.c_header(), objsys::c_header::<dyn agent::Agent>());
}

#[test]
fn a_library_that_is_no_plugin_is_refused() {
    let library = plugin_builder::c("tests/fixtures/foreign/plain.c", &["-DVERSION=1"]);
    let error = Inspection::of(library).unwrap_err();
    assert!(matches!(error.kind(), OpenErrorKind::NoManifest), "{error}");
}

#[test]
fn verdicts_agree_with_real_swaps() {
    let files = [
        plugin_builder::rust("tally-v1"),
        plugin_builder::rust("tally-v2"),
        crate::tally::tally_c().path().into(),
        agent::BUILT.clone(),
    ];
    let (registry, old) = (Registry::new(), Inspection::of(&files[0]).unwrap());
    registry.load::<dyn counter::Counter>("n", open(&files[0])).unwrap();
    let verdicts = files.map(|file| {
        let verdict = Inspection::check_replacement(&old, &Inspection::of(&file).unwrap());
        if let Err(error) = registry.swap("n", open(file)) {
            let (_, problem) = verdict.problems().next().unwrap();
            assert!(error.to_string().ends_with(problem), "{error}\n{problem}");
        }
        verdict.is_compatible()
    });
    assert_eq!(verdicts, [true, true, true, false]);
}

#[test]
fn each_old_class_gets_a_verdict() {
    let store = |name, returns: &str, state: Value| {
        let mut class = class(name, "Store", json!([method("get", json!([]), json!(returns))]));
        class["state"] = state;
        class
    };
    let state =
        |version, accepts: &[u32]| json!({"name": "S", "version": version, "accepts": accepts});
    let old = json!([
        store("Same", "u8", Value::Null),
        store("Upgraded", "u8", state(1, &[])),
        store("Broken", "u8", state(1, &[])),
        store("Gone", "u8", Value::Null),
    ]);
    let new = json!([
        store("Broken", "u16", state(2, &[])),
        store("Upgraded", "u8", state(2, &[1])),
        store("Same", "u8", state(1, &[])),
    ]);
    let [old, new] = [old, new].map(|classes| inspect(manifest(classes)).unwrap());
    let verdict = Inspection::check_replacement(&old, &new);
    assert_eq!(
        verdict.to_string(),
        "\
`Same` can be replaced by `Same`; it has no state to carry
`Upgraded` can be replaced by `Upgraded`; its state is carried
`Broken` cannot be replaced: method `get` of `Store` differs: expected `fn get() -> u8`, \
found `fn get() -> u16`; state would be lost: the old version saves `S` version 1, and the new one \
restores `S` version 2
`Gone` cannot be replaced: several classes would do: Broken, Upgraded, Same"
    );
    assert_eq!(json!(verdict)["compatible"], false);
    assert_eq!(
        json!(verdict)["classes"][1],
        json!({"class": "Upgraded", "replacement": "Upgraded", "carries_state": true, "problems": []})
    );
}
