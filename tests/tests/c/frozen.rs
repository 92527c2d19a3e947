//! ABI version 1, pinned. A failure here means that built plugins would stop working: change the
//! code, and never this interface or the files in `tests/fixtures/frozen`.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use objsys::__private::{Subject, shape};
use objsys::{Error, Handle, HostClass, Interface, Registry, Serde, Source, TransferError, Value};
use objsys_tests::{PATIENCE, isolated};

use crate::agent::events_of;
use crate::support::block_on;
use crate::tally::await_sleeper;

const MANIFEST: &str = include_str!("../../fixtures/frozen/manifest.json");

#[derive(Value, Debug, PartialEq)]
pub enum Step {
    Stay,
    By(i8, f64),
    Named { name: String, after: Option<Duration> },
}

#[derive(Value, Debug, PartialEq)]
pub struct Node {
    größe: u16,
    r#type: Marker,
    links: Vec<Link>,
}

#[derive(Value, Debug, PartialEq)]
pub struct Link(Box<Node>);

#[derive(Value, Debug, PartialEq)]
pub struct Marker;

#[derive(Value, Debug, PartialEq)]
pub struct Pair<T>(T, T);

#[derive(Value, Debug, PartialEq)]
pub enum Side {
    Left,
    Right,
}

#[objsys::interface]
pub trait Dial {
    fn read(&self) -> u64;
    async fn settle(&self) -> u32 {
        30
    }
}

type Unsigned = (u8, u16, u32, u64, u128, usize);
type Signed = (i8, i16, i32, i64, i128, isize);

#[objsys::interface]
pub trait Frozen {
    fn add(&self, n: u64) -> u64;
    fn walk(&self, _steps: &[Step], _sides: &mut [Side]) -> Result<Step, (Side, [u8; 3])> {
        Ok(Step::Stay)
    }
    fn visit(&self, _see: &mut dyn FnMut(&str) -> u8) {}
    fn dial(&self, other: Handle<dyn Dial>) -> Handle<dyn Dial> {
        other
    }
    #[blocking]
    fn outlast(&self) -> String {
        "Rust".into()
    }
    async fn later(&self, n: u32) -> u32 {
        n
    }
    fn hold(&self, _take: bool) {}
    fn numbers(&self, _unsigned: Unsigned, _signed: Signed, _others: (f32, f64, bool, char, ())) {}
    fn others(&self, _node: &Node, _pair: Pair<Pair<u8>>, _any: Serde<u8>) {}
    fn shared(&self, _run: &(dyn Fn() + Send + Sync)) {}
}

#[derive(Default)]
struct Today(AtomicU64);

impl Frozen for Today {
    fn add(&self, n: u64) -> u64 {
        self.0.fetch_add(n, Relaxed) + n
    }
}

impl objsys::Transfer for Today {
    type State = u64;

    fn save(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn restore(&mut self, total: u64) -> Result<(), TransferError> {
        *self.0.get_mut() = total;
        Ok(())
    }
}

impl Dial for Today {
    fn read(&self) -> u64 {
        70
    }
}

fn frozen() -> Source {
    objsys_tests::open(plugin_builder::c("tests/fixtures/frozen/plugin.c", &[])).into()
}

/// The plugin's object is configured to start at 5.
fn load() -> (Registry, Handle<dyn Frozen>) {
    let registry = Registry::new();
    registry.register::<dyn Dial>("dial", Today::default()).unwrap();
    let ice = registry.load_with("ice", frozen(), &5).unwrap();
    (registry, ice)
}

#[test]
fn the_frozen_plugin_takes_and_gives_values() {
    let (_registry, ice) = load();
    ice.visit(&mut |text| text.len() as u8).unwrap();
    assert_eq!(ice.add(2), Ok(10));

    let mut sides = [Side::Left, Side::Right];
    let named = |nanos| Step::Named { name: "four".into(), after: Some(Duration::new(9, nanos)) };
    let mut walk = |steps: &[Step]| ice.walk(steps, &mut sides).unwrap();
    assert_eq!(walk(&[]), Err((Side::Right, [4, 0, 9])));
    assert_eq!(walk(&[Step::Stay, named(1)]), Ok(named(5)));
    assert_eq!(walk(&[named(1), Step::By(-2, 1.5)]), Ok(Step::By(-2, -3.0)));
    assert_eq!(sides, [Side::Right, Side::Left]);
}

#[test]
fn the_frozen_plugin_uses_its_host() {
    let (registry, ice) = load();
    let dial = ice.dial(registry.get("dial").unwrap()).unwrap();
    assert_eq!(dial.read(), Ok(74));
    assert_eq!(block_on(ice.later(3)), Ok(33));

    ice.hold(true).unwrap();
    thread::scope(|scope| _ = scope.spawn(|| ice.hold(false).unwrap()));
    ice.hold(true).unwrap();
    drop(dial);
    registry.unload("ice").unwrap().wait(PATIENCE).unwrap();
}

#[test]
fn the_frozen_plugin_logs() {
    isolated(|| {
        let events = events_of("frozen", || drop(load()));
        assert!(
            matches!(&events[..], [only] if only.starts_with("INFO object=\"ice\"")),
            "{events:?}"
        );
    });
}

#[test]
fn the_frozen_plugin_swaps_with_its_state() {
    let (registry, ice) = load();
    let today = || HostClass::new::<dyn Frozen>(Today::default).with_transfer();
    thread::scope(|scope| {
        let sleeper = scope.spawn(|| ice.outlast());
        await_sleeper(&registry, "ice");
        registry.swap("ice", today()).unwrap();
        assert_eq!(sleeper.join().unwrap().unwrap(), "Rust");
    });
    assert_eq!(ice.add(10), Ok(15));
    registry.swap("ice", frozen()).unwrap();
    assert_eq!(ice.add(200), Ok(215));
    registry.swap("ice", today()).unwrap();

    let error = registry.swap("ice", frozen());
    assert!(
        matches!(error, Err(Error::Restore { message, .. }) if message.contains("no small number"))
    );
    assert_eq!(ice.add(0), Ok(215));
    registry.unload("ice").unwrap().wait(PATIENCE).unwrap();
}

#[test]
fn manifests_and_keys_are_written_as_they_always_were() {
    const PLUGIN: shape::Plugin = shape::Plugin {
        name: "frozen",
        version: "1.0.0",
        aborts_on_panic: false,
        thread_bound_locals: false,
        joins_own_threads: false,
        classes: &[shape::Class {
            name: "Ice",
            interface: <dyn Frozen>::SHAPE,
            state: Some(shape::State { name: None, version: 1, accepts: &[0] }),
        }],
    };
    const SUBJECT: Subject<'_> = Subject::Plugin(&PLUGIN);
    let written = SUBJECT.render::<{ SUBJECT.measure() }>();
    assert_eq!(str::from_utf8(&written).unwrap(), MANIFEST.replace('\n', ""));
}
