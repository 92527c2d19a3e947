//! No manifest makes the reader, the listing, a comparison or the header generator misbehave.

use std::thread;

use fastrand::Rng;
use objsys::{Inspection, OpenErrorKind};
use serde_json::{Value, json};

use crate::support::{self, C, class, inspect, manifest, method};

const MANIFEST: &str = include_str!("../../fixtures/frozen/manifest.json");

#[track_caller]
fn assert_printable(text: &str) {
    let acts = |c: &char| {
        (c.is_control() && *c != '\n')
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    assert_eq!(text.chars().find(acts), None, "{text:?}");
}

/// Puts a manifest to every use, and returns it if it was accepted.
fn exercise(text: &[u8], other: &Inspection) -> Option<Inspection> {
    let inspection = inspect(text).inspect_err(|it| assert_printable(&it.to_string())).ok()?;
    assert_printable(&inspection.to_string());
    assert_printable(&json!(inspection).to_string());
    assert_printable(&inspection.c_header().unwrap_or_else(|error| error.to_string()));
    for (old, new) in [(&inspection, other), (other, &inspection)] {
        assert_printable(&Inspection::check_replacement(old, new).to_string());
    }
    Some(inspection)
}

/// A pointer to each value in `json`.
fn places(json: &Value, place: String, all: &mut Vec<String>) {
    for (index, item) in json.as_array().into_iter().flatten().enumerate() {
        places(item, format!("{place}/{index}"), all);
    }
    for (key, item) in json.as_object().into_iter().flatten() {
        places(item, format!("{place}/{key}"), all);
    }
    all.push(place);
}

fn mutate(json: &mut Value, rng: &mut Rng) {
    const NASTY: &str = "\0\u{7}\u{1b}\r\n\u{7f}\u{9b}\u{202e}\u{2028}\u{2066}\u{301}\"\\*/?_aé";
    let mut all = Vec::new();
    places(json, String::new(), &mut all);
    let elsewhere = json.pointer(rng.choice(&all).unwrap()).unwrap().clone();
    let value = json.pointer_mut(rng.choice(&all).unwrap()).unwrap();
    let nasty: Vec<_> = NASTY.chars().collect();
    let text: String = (0..rng.usize(..5)).map(|_| rng.choice(&nasty).unwrap()).collect();
    match (rng.u8(..8), &mut *value) {
        (0, _) => *value = elsewhere,
        (1, _) => *value = json!({*rng.choice(&["vec", "box", "option", "later"]).unwrap(): value}),
        (2, _) => *value = json!({"recursive": [text, rng.u8(..3)]}),
        (_, Value::String(old)) => *old = text,
        (_, Value::Number(_)) => *value = json!(u64::MAX >> rng.u32(..64)),
        (3..=5, Value::Array(items)) => items.extend(items.first().cloned()),
        (_, Value::Array(items)) => items.truncate(rng.usize(..3)),
        (_, Value::Object(fields)) => _ = fields.insert(text.replace('/', ""), elsewhere),
        _ => *value = Value::Null,
    }
}

#[test]
fn changed_values_are_refused_or_give_clean_output() {
    let original = inspect(MANIFEST).unwrap();
    let (mut accepted, mut compiled) = (0, 0);
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let mut json: Value = serde_json::from_str(MANIFEST).unwrap();
        (0..rng.u8(1..4)).for_each(|_| mutate(&mut json, rng));
        let Some(inspection) = exercise(json.to_string().as_bytes(), &original) else {
            continue;
        };
        accepted += 1;
        if let Ok(header) = inspection.c_header()
            && accepted % 8 == 0
        {
            compiled += 1;
            assert_eq!(support::compile(C, &header), Ok(()), "seed {seed}");
        }
    }
    assert!((100..600).contains(&accepted) && compiled > 5, "{accepted}, {compiled}");
}

#[test]
fn changed_bytes_are_refused_or_give_clean_output() {
    let original = inspect(MANIFEST).unwrap();
    let accepted = (0..600).filter(|&seed| {
        let (rng, mut bytes) = (&mut Rng::with_seed(seed), MANIFEST.as_bytes().to_vec());
        let at = rng.usize(..bytes.len());
        bytes.splice(at..at + rng.usize(..2), [rng.u8(..)]);
        exercise(&bytes, &original).is_some()
    });
    assert!((20..600).contains(&accepted.count()));
}

#[test]
fn a_manifest_that_is_cut_short_is_refused() {
    for len in (0..MANIFEST.trim_end().len()).step_by(13) {
        let error = inspect(&MANIFEST[..len]).unwrap_err();
        assert!(matches!(error.kind(), OpenErrorKind::BadManifest(_)), "{error}");
    }
}

fn returning(ty: &str) -> String {
    let methods = json!([method("get", json!([]), json!("TYPE"))]);
    manifest(json!([class("C", "Deep", methods)])).replace("\"TYPE\"", ty)
}

#[test]
fn nesting_is_limited_before_the_stack_is() {
    let nests = [
        (r#"{"box":"#, "}", 119),
        (r#"{"tuple":["#, "]}", 59),
        (r#"{"struct":["S",[["f","#, "]]]}", 29),
        (r#"{"enum":["E",[["V",[["f","#, "]]]]]}", 19),
        (r#"{"later":"#, "}", 119),
    ];
    let run = move || {
        let other = inspect(returning("\"u8\"")).unwrap();
        for (open, close, limit) in nests {
            for depth in [limit, limit + 1, 1000] {
                let text =
                    returning(&format!("{}\"u8\"{}", open.repeat(depth), close.repeat(depth)));
                let accepted = exercise(text.as_bytes(), &other).is_some();
                assert_eq!(accepted, depth == limit, "{depth} of {open}");
            }
        }
    };
    let half_the_usual_stack = thread::Builder::new().stack_size(1 << 20);
    half_the_usual_stack.spawn(run).unwrap().join().unwrap();
}

#[test]
fn counts_and_size_are_limited() {
    let refusal = |text: String| inspect(text).unwrap_err().to_string();
    let (one, empty) = (method("m", json!([]), json!("u8")), json!({"name": "I", "methods": []}));
    let too_many = [
        (json!(vec![class("C", "I", json!([])); 1025]), "more than 1024 classes"),
        (json!([class("C", "I", json!(vec![one; 1025]))]), "more than 1024 methods"),
        (json!([{"name": "C", "interfaces": vec![empty; 65]}]), "more than 64 interfaces"),
    ];
    for (classes, expected) in too_many {
        let error = refusal(manifest(classes));
        assert!(error.contains(expected), "{error}");
    }
    assert!(
        refusal(MANIFEST.to_owned() + &" ".repeat(16 << 20)).contains("over the limit of 16 MiB")
    );
}

#[test]
fn what_later_releases_may_add_is_accepted() {
    let mut json: Value = serde_json::from_str(MANIFEST).unwrap();
    let interface = "/classes/0/interfaces/0";
    for place in
        ["", "/classes/0", "/classes/0/state", interface, &format!("{interface}/methods/0")]
    {
        json.pointer_mut(place).unwrap()["later"] = json!({"any": ["thing"]});
    }
    let mut added = method("added", json!(["f16", {"map": ["u8", "u8"]}]), json!("unit"));
    (added["default"], added["signature"]["kind"]) = (json!(true), json!("stream"));
    json.pointer_mut(interface).unwrap()["methods"].as_array_mut().unwrap().push(added);

    let (now, later) = (inspect(MANIFEST).unwrap(), inspect(json.to_string()).unwrap());
    assert!(Inspection::check_replacement(&now, &later).is_compatible());
    assert!(Inspection::check_replacement(&later, &now).is_compatible());
    assert!(later.to_string().contains(r#"#[stream] fn added(f16, {"map":["u8","u8"]})"#));

    let error = inspect(r#"{"abi":2,"classes":"another shape"}"#).unwrap_err();
    assert!(matches!(error.kind(), OpenErrorKind::UnsupportedAbi { found: 2, .. }));
}
