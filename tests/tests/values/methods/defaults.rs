//! Default bodies that run on the caller's side, for a version that lacks their methods.

use std::task::Poll::Ready;

use objsys::{Handle, Registry};
use objsys_tests::{PATIENCE, plugin};

use super::interface::{Latch, Named};
use super::{Door, Task};
use crate::support::finish;

fn load<I: objsys::Interface + ?Sized>(registry: &Registry) -> Handle<I> {
    registry.load("it", plugin("methods")).unwrap()
}

#[test]
fn a_default_body_may_take_mut_self_and_call_inherited_methods() {
    #[objsys::interface]
    trait Sink: Named {
        fn write(&mut self, text: &str);
        fn sign(&mut self) -> &'static str {
            self.write(&self.title());
            self.name()
        }
        async fn sign_twice(&mut self) -> String {
            [self.sign(), self.sign()].join("+")
        }
    }
    let registry = Registry::new();
    let sink = load::<dyn Sink>(&registry);
    assert_eq!(sink.sign().unwrap(), "page");
    assert_eq!(finish(sink.sign_twice()).unwrap(), "page+page");
}

/// Where the body is compiled a second time, the macro's own items must not replace the user's.
#[test]
fn a_default_body_cannot_name_the_macros_items() {
    struct __Older;
    struct __Proxy;
    const __METHODS: () = ();

    #[objsys::interface]
    trait Named {
        fn name(&self) -> String;
        fn sizes(&self) -> [usize; 3] {
            [size_of_val(&__Older), size_of_val(&__Proxy), size_of_val(&__METHODS)]
        }
    }
    let registry = Registry::new();
    assert_eq!(load::<dyn Named>(&registry).sizes(), Ok([0; 3]));
}

/// Without a lock around the whole body, the other call would get in between its two calls.
#[test]
fn a_default_body_for_an_older_plugin_has_the_object_to_itself() {
    mod newer {
        #[objsys::interface]
        pub trait Sink: super::Named {
            fn write(&mut self, text: &str);
            async fn quote(&mut self, latch: objsys::Handle<dyn super::Latch>) {
                self.write("<");
                latch.pass().await.unwrap();
                self.write(">");
            }
            async fn write_later(&mut self, text: &str) {
                self.write(text);
            }
        }
    }
    let registry = Registry::new();
    let sink = load::<dyn newer::Sink>(&registry);
    for _ in 0..2 {
        let door = Door::default();
        let mut quote = Task::pending(sink.quote(door.handle()));
        let mut other = Task::pending(sink.write_later("late"));
        door.open();
        assert_eq!((quote.poll(), other.poll()), (Ready(Ok(())), Ready(Ok(()))));
        drop((quote, other));
        registry.swap("it", plugin("methods")).unwrap();
    }
    registry.unload("it").unwrap().wait(PATIENCE).unwrap();
}

#[test]
fn a_plugin_with_a_box_that_is_not_send_does_not_fit_a_host_that_needs_it_to_be() {
    mod local {
        #[objsys::interface]
        pub trait Range {
            fn all(&self) -> Box<dyn Iterator<Item = u8>>;
        }
    }
    #[objsys::interface]
    trait Range {
        fn all(&self) -> Box<dyn Iterator<Item = u8> + Send>;
    }
    impl local::Range for () {
        fn all(&self) -> Box<dyn Iterator<Item = u8>> {
            Box::new(0..1)
        }
    }
    let class = objsys::HostClass::new::<dyn local::Range>(|| ());
    let error = Registry::new().load::<dyn Range>("it", class).unwrap_err();
    assert!(error.to_string().contains("Range_all_0_local"), "{error}");
}
