//! Values go there and back unchanged, and neither side keeps a byte.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use objsys::interpose::{Call, Interposer, Refusal};
use objsys::{CallError, Handle, Plugin, Registry, Serde};
use objsys_tests::{PATIENCE, looks_retired, open};
use plugin_builder::Cargo;
use values_api::types::*;
use values_api::{Echo, Gauge, Mirror, counting, names};

use crate::random::any;
use crate::support::{alone, finish, fresh, image_of, load, poll_once};

const SEEDS: u64 = 200;

struct Bench {
    registry: Registry,
    echo: Handle<dyn Echo>,
    mirror: Handle<dyn Mirror>,
    gauge: Handle<dyn Gauge>,
}

impl Bench {
    fn new(plugin: &Plugin) -> Self {
        let registry = Registry::new();
        Self {
            echo: registry.load("echo", plugin).unwrap(),
            mirror: registry.load("mirror", plugin).unwrap(),
            gauge: registry.load("gauge", plugin).unwrap(),
            registry,
        }
    }

    /// Runs `case` for each seed. Only the first may keep memory, for what is set up on first use.
    fn check(&self, case: impl Fn(&Self, &mut Rng)) {
        let balances = || (counting::balance(), self.gauge.balance().unwrap());
        for seed in 0..SEEDS {
            println!("seed {seed}");
            let before = balances();
            case(self, &mut Rng::with_seed(seed));
            assert!(seed == 0 || balances() == before, "host or plugin leaked");
        }
    }
}

/// A test of `case`, in a process of its own.
#[track_caller]
fn property(case: impl Fn(&Bench, &mut Rng)) {
    alone(|| Bench::new(&fresh()).check(case));
}

macro_rules! echo_each {
    ($($name:ident: $ty:ty,)*) => {
        fn echo_each(bench: &Bench, rng: &mut Rng) {
            $(
                let sent: ($ty,) = any(rng);
                let received = bench.echo.$name(7, sent.clone().0, 0.5).map(|it| (it,));
                assert_eq!(received, Ok(sent));
            )*
        }
    };
}
values_api::for_each_type!(echo_each);

/// Lends random borrows, and checks the copies that come back.
fn copy(bench: &Bench, rng: &mut Rng, then_panic: bool) -> Result<(), CallError> {
    let (path, points): (String, Vec<Point>) = any(rng);
    let (headers, items): (Vec<(String, Option<Tree>)>, Vec<Everything>) = any(rng);
    let request = Request {
        path: &path,
        points: &points,
        headers: headers.iter().map(|(k, v)| (&**k, v.as_ref())).collect(),
    };
    let shown = format!("{request:?}");
    let copy = bench.mirror.copy(request, &items, then_panic)?;
    assert_eq!(copy, (shown, items));
    Ok(())
}

fn reverse(bench: &Bench, rng: &mut Rng) {
    let (mut numbers, mut mixed): (Vec<u32>, Vec<Mixed>) = any(rng);
    let mut trees: Vec<Vec<Tree>> = any(rng);
    let mut expected = (numbers.clone(), mixed.clone(), trees.clone());
    expected.0.reverse();
    expected.1.reverse();
    expected.2.iter_mut().for_each(|it| it.reverse());
    let lent = trees.iter_mut().map(Vec::as_mut_slice).collect();
    let reversed = bench.mirror.reverse(&mut numbers, &mut mixed, lent, false);
    assert_eq!((reversed, (numbers, mixed, trees)), (Ok(()), expected));
}

fn all_kinds(bench: &Bench, rng: &mut Rng) {
    echo_each(bench, rng);
    copy(bench, rng, false).unwrap();
    reverse(bench, rng);
}

#[test]
fn every_owned_type_comes_back() {
    property(echo_each);
}

#[test]
fn nested_borrows_arrive() {
    property(|bench, rng| copy(bench, rng, false).unwrap());
}

#[test]
fn mutable_slices_are_written_back() {
    property(reverse);
}

#[test]
fn a_call_that_panics_leaks_nothing() {
    property(|bench, rng| {
        let error = copy(bench, rng, true).unwrap_err();
        assert!(
            matches!(error, CallError::Panicked { message, .. } if message == "asked to panic")
        );

        let mut trees: Vec<Tree> = any(rng);
        let before = trees.clone();
        let failed = bench.mirror.reverse(&mut [], &mut [], vec![&mut trees], true);
        assert!(failed.is_err());
        assert_eq!(trees, before, "a copied slice is written back on success");
    });
}

#[test]
fn a_call_that_is_refused_leaks_nothing() {
    struct Refuse;
    impl Interposer for Refuse {
        type Note = ();
        fn before(&self, _: &Call<'_>) -> Result<(), Refusal> {
            Err(Refusal::new("closed"))
        }
    }
    alone(|| {
        let bench = Bench::new(&fresh());
        bench.registry.attach("mirror", &Arc::new(Refuse)).unwrap();
        bench.check(|bench, rng| {
            let result = copy(bench, rng, false);
            assert!(matches!(result, Err(CallError::Refused { .. })));
        });
        bench.registry.unload("mirror").unwrap().wait(PATIENCE).unwrap();
        bench.check(|bench, rng| {
            let result = copy(bench, rng, false);
            assert!(matches!(result, Err(CallError::Unloaded { .. })));
        });
    });
}

#[test]
fn a_value_that_cannot_be_read_fails_its_call_and_leaks_nothing() {
    property(|bench, rng| {
        let tree: Tree = any(rng);
        let call = |n, spoil| bench.mirror.halfway(tree.clone(), Serde(Even(n)), spoil);
        assert_eq!(call(2, false), Ok((tree.clone(), Serde(Even(2)))));
        for unreadable in [call(3, false), call(2, true)] {
            let Err(CallError::Failed { message, .. }) = unreadable else {
                panic!("{unreadable:?}");
            };
            assert_eq!(message, "cannot decode a value: 3 is odd");
        }
    });
}

#[test]
fn callbacks_take_and_return_values() {
    property(|bench, rng| {
        let (trees, mut seen): (Vec<Tree>, _) = (any(rng), Vec::new());
        let visited = bench.mirror.visit(trees.clone(), &mut |tree, words| {
            seen.push(tree.clone());
            words[0].push('s');
            tree.clone()
        });
        assert_eq!(seen, trees);
        let expected = trees.into_iter().map(|tree| (tree, "words".to_owned()));
        assert_eq!(visited, Ok(expected.collect()));
    });
}

#[test]
fn a_callback_that_panics_ends_the_call_and_leaks_nothing() {
    property(|bench, rng| {
        let (trees, mut calls) = (any::<[Tree; 3]>(rng), 0);
        let visited = bench.mirror.visit(trees.into(), &mut |tree, _| {
            calls += 1;
            assert!(calls < 2, "the second tree");
            tree.clone()
        });
        let error = visited.unwrap_err();
        assert!(
            matches!(error, CallError::Panicked { message, .. } if message == "the second tree")
        );
        assert_eq!(calls, 2);
    });
}

#[test]
fn futures_carry_values_whether_they_end_or_are_dropped() {
    property(|bench, rng| {
        let (value, mut words): (Everything, Vec<String>) = any(rng);
        let expected: Vec<_> = words.iter().map(|word| format!("{word}?")).collect();
        drop(bench.mirror.later(value.clone(), "never polled", &mut words));
        let first = poll_once(pin!(bench.mirror.later(value.clone(), "cut", &mut words)));
        assert!(first.is_pending());
        let back = finish(bench.mirror.later(value.clone(), "?", &mut words));
        assert_eq!((back, words), (Ok(value), expected));
    });
}

#[test]
fn owned_values_grow_under_both_allocators() {
    property(|bench, rng| {
        let (mut text, mut rows): (String, Vec<Vec<u8>>) = any(rng);
        let (first_text, first_rows) = (text.clone(), rows.clone());
        for _ in 0..6 {
            (text, rows) = bench.mirror.grow(text, rows).unwrap();
            text.extend_from_within(..);
            rows.iter_mut().for_each(|row| row.extend_from_within(..));
        }
        assert_eq!(text, first_text.repeat(4096));
        assert!(rows.into_iter().eq(first_rows.iter().map(|it| it.repeat(4096))));
    });
}

#[test]
fn borrowed_strings_and_plain_slices_are_not_copied() {
    alone(|| {
        let registry = Registry::new();
        let mirror = load::<dyn Mirror>(&registry);
        let points: [Point; 3] = any(&mut Rng::with_seed(1));
        let (text, bytes, mut out) = ("three words here", vec![1; 1 << 20], [[0; 2]; 4]);
        let request =
            Request { path: &text[6..], points: &points, headers: vec![(&text[12..], None)] };
        let expected = [
            text.as_ptr().addr(),
            bytes.as_ptr().addr(),
            points[2..].as_ptr().addr(),
            request.path.as_ptr().addr(),
            points.as_ptr().addr(),
            request.headers[0].0.as_ptr().addr(),
            out.as_ptr().addr(),
        ];
        let found = mirror.addresses(text, &bytes, &points[2], Some(request), &mut out);
        assert_eq!(found.unwrap(), expected);
    });
}

#[test]
fn a_shared_callback_runs_on_the_plugins_threads() {
    alone(|| {
        let registry = Registry::new();
        let caller = std::thread::current().id();
        let sum = load::<dyn Mirror>(&registry).sum_on_threads(4, &|n| {
            assert_ne!(std::thread::current().id(), caller);
            n * n
        });
        assert_eq!(sum, Ok(14));
    });
}

#[test]
fn a_restart_after_a_write_back_sees_the_first_arguments() {
    property(|bench, _| {
        let mut words = [String::from("hello")];
        bench.mirror.shout(&mut words).unwrap();
        assert_eq!(words, ["hello!"]);
    });
}

#[test]
fn a_plugin_with_other_optimisations_agrees() {
    alone(|| {
        let flags = if cfg!(debug_assertions) {
            ["-Copt-level=2", "-Cdebug-assertions=off"]
        } else {
            ["-Copt-level=0", "-Cdebug-assertions=on"]
        };
        Bench::new(&open(Cargo::new("values").rustc_args(&flags).build())).check(all_kinds);
    });
}

#[test]
fn a_plugin_with_default_features_works_but_cannot_be_a_host() {
    alone(|| {
        let plugin = open(Cargo::new("values").args(&["--features", "full"]).build());
        let (bench, image) = (Bench::new(&plugin), image_of(&plugin));
        drop(plugin);
        bench.check(all_kinds);
        assert_eq!(bench.gauge.nest().unwrap().unwrap(), "Err(InsidePlugin)");
        for name in ["echo", "mirror", "gauge"] {
            bench.registry.unload(name).unwrap().wait(PATIENCE).unwrap();
        }
        assert!(looks_retired(image));
    });
}

#[test]
fn a_users_names_do_not_meet_the_macros() {
    alone(|| {
        let registry = Registry::new();
        let it = load::<dyn names::Interface>(&registry);
        assert_eq!(it.name(1, 2, 3, 4, 2), Ok([12, 38]));
        let (scope, r#type) = (1, [2; 3]);
        let made = it.pin(names::Result::Raw { scope, r#type }, 4, &|n| n + 1);
        assert_eq!(made, Ok(names::Result::Ok(names::Value { lend: 5 })));
        assert_eq!(finish(it.call(1, 2, 3)), Ok(123));
        assert_eq!(it.r#type(9, 5, 2), Ok(3));
    });
}
