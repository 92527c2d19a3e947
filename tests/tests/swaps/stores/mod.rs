//! Stores and counters, from the host's own classes. `c/inventory.rs` has them in plugins.

mod keys;
mod lifetime;
mod races;
mod versions;

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use objsys::store::{self, ErrorKind};
use objsys::{Construct, Context, Handle, HostClass, Registry, Store};
use serde::Serialize;
use serde::de::DeserializeOwned;

#[objsys::interface]
trait Keeper {
    /// Runs `work` inside a call, in which [`CONTEXT`] is the version's context.
    #[blocking]
    fn run(&self, work: &dyn Fn());
}

thread_local!(static CONTEXT: std::cell::RefCell<Option<Context>> = const { std::cell::RefCell::new(None) });

/// A class that only gives the test its context.
struct Lender(Context);

impl Construct for Lender {
    type Config = ();

    fn construct((): (), context: Context) -> Result<Self, Box<dyn Error>> {
        Ok(Self(context))
    }
}

impl Keeper for Lender {
    fn run(&self, work: &dyn Fn()) {
        CONTEXT.set(Some(self.0.clone()));
        work();
    }
}

fn lender() -> HostClass<Lender> {
    HostClass::constructed::<dyn Keeper>()
}

fn context_of(object: &Handle<dyn Keeper>) -> Context {
    object.run(&|| ()).unwrap();
    CONTEXT.take().unwrap()
}

/// A registry with the one object `it`.
struct Rig {
    registry: Arc<Registry>,
    object: Handle<dyn Keeper>,
    context: Context,
}

impl Rig {
    fn new() -> Self {
        let registry = Arc::new(Registry::new());
        let object = registry.load("it", lender()).unwrap();
        Self { context: context_of(&object), registry, object }
    }

    /// The store `s`, as a version with these types sees it.
    fn store<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned>(
        &self,
    ) -> Store<K, V> {
        self.context.store("s").unwrap()
    }
}

#[track_caller]
fn assert_fails<T: Debug>(result: Result<T, store::Error>, kind: ErrorKind, words: &str) {
    let error = result.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
}

#[test]
fn a_store_behaves_as_a_map_at_every_size_of_entry() {
    let (rig, mut random) = (Rig::new(), fastrand::Rng::with_seed(1));
    let (store, mut model) = (rig.store::<String, Vec<u8>>(), BTreeMap::new());
    for step in 0..20_000 {
        let key = "k".repeat(random.usize(..40)) + &random.u8(..4).to_string();
        let len = if random.u8(..50) == 0 { 20_000 } else { random.usize(..24) };
        let value = vec![step as u8; len];
        match random.u16(..1000) {
            0 => (store.clear().unwrap(), model.clear()).0,
            1..250 => assert_eq!(store.remove(&key), Ok(model.remove(&key).is_some())),
            250..500 => {
                store.insert(&key, &value).unwrap();
                model.insert(key, value);
            }
            500..750 => {
                let new = random.bool().then_some(value);
                let mut seen = None;
                let result = store.update(&key, |old| (seen = old, new.clone()).1);
                assert_eq!((result, seen), (Ok(new.clone()), model.remove(&key)));
                model.extend(new.map(|value| (key, value)));
            }
            _ => {
                assert_eq!(store.get(key.as_str()), Ok(model.get(&key).cloned()));
                assert_eq!(store.contains_key(&key), Ok(model.contains_key(&key)));
            }
        }
        assert_eq!(store.len(), Ok(model.len()));
        if step % 1000 == 0 {
            assert_eq!(store.iter().collect::<Result<_, _>>(), Ok(model.clone()));
        }
    }
}

#[test]
fn values_arrive_exactly() {
    let rig = Rig::new();
    let store = rig.store::<u8, (Option<Option<u8>>, u128, std::net::IpAddr)>();
    let value = (Some(None), u128::MAX, [127, 0, 0, 1].into());
    store.insert(&0, &value).unwrap();
    assert_eq!(store.get(&0), Ok(Some(value)));

    let set = rig.context.store::<u8, ()>("set").unwrap();
    set.insert(&0, &()).unwrap();
    assert_eq!((set.get(&0), set.get(&1)), (Ok(Some(())), Ok(None)));
}

#[test]
fn iteration_meets_each_lasting_key_once_while_the_store_grows_and_is_split() {
    let rig = Rig::new();
    let store = rig.store::<u32, u32>();
    (0..2_000).for_each(|key| store.insert(&key, &key).unwrap());
    let (mut seen, mut next) = (Vec::new(), 2_000);
    for key in store.keys() {
        seen.push(key.unwrap());
        for _ in 0..if next < 30_000 { 40 } else { 0 } {
            store.insert(&next, &next).unwrap();
            next += 1;
        }
    }
    seen.sort_unstable();
    assert!(seen.windows(2).all(|pair| pair[0] < pair[1]), "a key came twice");
    assert!(seen[..2_000].iter().copied().eq(0..2_000), "a key was missed");

    assert_eq!(store.len(), Ok(30_000));
    store.keys().for_each(|key| assert_eq!(store.remove(&key.unwrap()), Ok(true)));
    assert_eq!((store.is_empty(), store.iter().count()), (Ok(true), 0));
}

#[test]
fn stores_and_counters_belong_to_one_object_and_show_in_its_status() {
    let rig = Rig::new();
    let other = context_of(&rig.registry.load("other", lender()).unwrap());
    rig.store::<u8, u8>().insert(&1, &2).unwrap();
    let newer = rig.context.versioned_store("s", 300, &[1], |saved| saved.decode::<u8>()).unwrap();
    Store::<u8, u8>::insert(&newer, &2, &3).unwrap();
    rig.context.counter("hits").unwrap().fetch_add(5, Relaxed);
    rig.registry.swap("it", lender()).unwrap();

    assert_eq!(context_of(&rig.object).counter("hits").unwrap().fetch_add(1, Relaxed), 5);
    assert_eq!(other.counter("hits").unwrap().load(Relaxed), 0);
    assert_eq!(other.store::<u8, u8>("s").unwrap().get(&1), Ok(None));

    let status = rig.registry.status();
    let [store] = &status.objects[0].stores[..] else { panic!("{status}") };
    assert_eq!((&*store.name, store.entries, store.bytes), ("s", 2, 6));
    assert_eq!(store.versions, [(1, 1), (300, 1)].into());
    let text = status.to_string();
    let has_row = |row: &str| text.lines().any(|line| line.split_whitespace().eq(row.split(' ')));
    assert!(has_row("s it 2 6 1, 300") && has_row("hits it 6"), "{text}");
}

#[test]
fn a_store_is_clone_send_and_sync_whatever_its_types() {
    fn check<T: Clone + Send + Sync + Debug + std::panic::RefUnwindSafe>() {}
    check::<Store<std::rc::Rc<u8>, std::cell::Cell<u8>>>();
    check::<store::Counter>();
    check::<store::Error>();
    check::<Context>();
}
