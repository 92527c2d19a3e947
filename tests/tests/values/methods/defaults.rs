//! Default bodies that run on the caller's side, for a version that lacks their methods.

use objsys::{Handle, Registry};
use objsys_tests::plugin;

use super::interface::Named;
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
