//! Values that are too deep or too long, and a `save` that cannot run.

use std::sync::Mutex;
use std::task::Poll;
use std::thread;

use objsys::{Error, HostClass, Registry, Serde, Transfer, TransferError};
use objsys_tests::isolated;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::support::*;

#[derive(Serialize, Deserialize)]
struct Node {
    value: usize,
    next: Option<Box<Node>>,
}

/// Its state is a list of this length, which has the recursive destructor that Rust gives it.
struct List(usize);

impl Show for List {
    fn show(&self) -> String {
        self.0.to_string()
    }
}

impl Transfer for List {
    type State = Option<Box<Node>>;

    fn save(&self) -> Self::State {
        (0..self.0).fold(None, |next, value| Some(Box::new(Node { value, next })))
    }

    fn restore(&mut self, head: Self::State) -> Result<(), TransferError> {
        self.0 = std::iter::successors(head.as_deref(), |node| node.next.as_deref()).count();
        Ok(())
    }
}

/// Runs in a process of its own, on a thread with Rust's usual stack.
fn on_small_stack(test: impl FnOnce() + Send + 'static) {
    isolated(|| thread::Builder::new().stack_size(2 << 20).spawn(test).unwrap().join().unwrap());
}

#[test]
fn a_linked_list_is_carried_or_refused_at_any_length() {
    on_small_stack(|| {
        for len in [100, 300, 600, 2000, 100_000] {
            let registry = Registry::new();
            let class = |len| HostClass::new::<dyn Show>(move || List(len)).with_transfer();
            let list = registry.load::<dyn Show>("it", class(len)).unwrap();
            match registry.swap_with("it", class(0), &patient()) {
                Ok(_) => assert!(len <= 2000),
                Err(error) => {
                    assert!(len > 100 && error.to_string().len() < 500, "{len}: {error}");
                    assert_fails::<()>(Err(&error), "next.next`: the value is nested too deeply");
                    if matches!(error, Error::Save { .. }) {
                        assert_fails::<()>(Err(error), "its descriptors stay open");
                    }
                }
            }
            assert_eq!(list.show().unwrap(), len.to_string());
        }
    });
}

#[test]
fn depth_that_serde_buffers_is_limited_too() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Chain {
        End,
        Link { next: Box<Chain> },
    }
    on_small_stack(|| {
        let chain = |len| (0..len).fold(Chain::End, |it, _| Chain::Link { next: it.into() });
        assert_carried(chain(120));
        assert_fails(carry::<Chain>(chain(600)), "nested too deeply");
    });
}

#[test]
fn a_deep_value_fails_its_call() {
    #[derive(Serialize, Deserialize)]
    struct Peano(Option<Box<Peano>>);

    #[objsys::interface]
    trait Sink {
        fn number(&self, number: &Serde<Peano>);
        fn json(&self, value: Serde<Value>);
    }
    struct Drain;
    impl Sink for Drain {
        fn number(&self, _: &Serde<Peano>) {}
        fn json(&self, _: Serde<Value>) {}
    }
    on_small_stack(|| {
        let sink = objsys::Handle::<dyn Sink>::new(Drain);
        let number = |n| Serde((0..n).fold(Peano(None), |it, _| Peano(Some(it.into()))));
        sink.number(&number(100)).unwrap();
        assert_fails(sink.number(Box::leak(number(100_000).into())), "nested too deeply");
        let nested = |n| Serde((0..n).fold(json!(1), |it, _| Value::Array(vec![it])));
        sink.json(nested(120)).unwrap();
        assert_fails(sink.json(nested(600)), "nested too deeply");
    });
}

#[test]
fn a_deep_result_fails_its_call_though_its_destructor_is_recursive() {
    #[derive(objsys::Value)]
    struct Link(Option<Box<Link>>);

    #[objsys::interface]
    trait Chains {
        fn derived(&self, len: usize) -> Link;
        fn encoded(&self, len: usize) -> Serde<Option<Box<Node>>>;
        async fn later(&self, len: usize) -> Link;
    }
    struct Forge;
    impl Chains for Forge {
        fn derived(&self, len: usize) -> Link {
            (0..len).fold(Link(None), |rest, _| Link(Some(rest.into())))
        }

        fn encoded(&self, len: usize) -> Serde<Option<Box<Node>>> {
            Serde(List(len).save())
        }

        async fn later(&self, len: usize) -> Link {
            self.derived(len)
        }
    }
    on_small_stack(|| {
        let forge = objsys::Handle::<dyn Chains>::new(Forge);
        assert!(forge.derived(100).is_ok() && forge.encoded(100).is_ok());
        assert_fails(forge.derived(100_000), "too deep");
        assert_fails(forge.encoded(100_000), "too deep");
        let mut context = std::task::Context::from_waker(std::task::Waker::noop());
        let Poll::Ready(later) = std::pin::pin!(forge.later(100_000)).poll(&mut context) else {
            panic!("it waits for nothing");
        };
        assert_fails(later, "too deep");
    });
}

#[test]
fn a_string_of_over_4_gib_is_refused() {
    /// Its pages are never written, so they take no memory.
    #[derive(Clone, Debug, Deserialize)]
    struct Huge;

    impl Serialize for Huge {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let zeros = vec![0; (4 << 30) + 5];
            // SAFETY: zeros are UTF-8.
            serializer.serialize_str(unsafe { str::from_utf8_unchecked(&zeros) })
        }
    }
    let error = "at `[1]`: a length of 4294967301 is over the limit of 4294967295";
    assert_fails(carry::<(u8, String)>((1, Huge)), error);
}

#[test]
fn a_poisoned_lock_in_save_gives_an_error_that_names_the_cure() {
    #[derive(Default)]
    struct Careless(Mutex<u8>);

    impl Show for Careless {
        fn show(&self) -> String {
            let _guard = self.0.lock();
            panic!("a bug");
        }
    }

    impl Transfer for Careless {
        type State = u8;

        fn save(&self) -> u8 {
            *self.0.lock().unwrap()
        }

        fn restore(&mut self, _: u8) -> Result<(), TransferError> {
            Ok(())
        }
    }

    let class = || HostClass::new::<dyn Show>(Careless::default).with_transfer();
    let registry = Registry::new();
    registry.load::<dyn Show>("it", class()).unwrap().show().unwrap_err();
    let error = registry.swap_with("it", class(), &patient()).unwrap_err();
    assert!(matches!(error, Error::Save { .. }), "{error}");
    assert_fails::<()>(Err(&error), "`unwrap_or_else(PoisonError::into_inner)`");
    assert_fails::<()>(Err(&error), "`SwapOptions::discard_state`");
    registry.swap_with("it", class(), &patient().discard_state(true)).unwrap();
}
