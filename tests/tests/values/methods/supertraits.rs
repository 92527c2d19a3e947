//! Supertraits, objects with several interfaces, borrowed results, and proxies.

use std::panic::{AssertUnwindSafe, catch_unwind};

use objsys::{Error, Handle, HostClass, Registry};
use objsys_tests::plugin;

use super::classes::Page;
use super::interface::{Document, Ledger, Margin, Named, Sink, Source, Workshop};
use super::load;
use crate::support::finish;

#[test]
fn a_handle_has_the_methods_of_every_supertrait() {
    let (_registry, page) = load::<dyn Document>();
    page.write("hello").unwrap();
    assert_eq!((page.length(), page.width()), (Ok(5), Ok(80)));
    assert_eq!((page.read(), page.title()), (Ok("hello".into()), Ok("the page".into())));
    let pinned = Handle::pin(&page);
    pinned.write("!").unwrap();
    assert_eq!((pinned.length(), pinned.name()), (Ok(6), Ok("page".into())));
}

/// A named object has a direct path, whose table is in the order of the object's own interface.
#[test]
fn a_proxy_in_a_plugin_finds_a_supertraits_method_of_a_named_object() {
    let (registry, workshop) = load::<dyn Workshop>();
    let page = registry.register::<dyn Document>("page", Page::default()).unwrap();
    assert_eq!(workshop.width_of(page), Ok(80));
}

#[test]
fn a_borrowed_result_arrives_as_an_owned_copy() {
    let (registry, page) = load::<dyn Document>();
    assert_eq!(page.bytes(), Ok(None));
    page.write("hi").unwrap();
    assert_eq!(page.margins(), Ok((vec![0.5], Some(Margin(1.5)), "margins".into())));
    let results = (page.name(), page.keywords(), page.bytes(), finish(page.read_later()));
    assert_eq!(page.longer("a", "bc"), Ok(Ok("bc".to_owned())));
    assert_eq!(page.longer("a", "b"), Ok(Err("a tie".to_owned())));
    registry.unload("it").unwrap().wait(objsys_tests::PATIENCE).unwrap();
    let keywords = vec!["plain".to_owned(), "text".to_owned()];
    assert_eq!(
        results,
        (Ok("page".into()), Ok(keywords), Ok(Some(b"hi".to_vec())), Ok("hi".into()))
    );
}

#[test]
fn each_interface_has_its_own_handle_to_one_instance_through_swaps() {
    let (registry, page) = load::<dyn Document>();
    let sink = registry.get::<dyn Sink>("it").unwrap();
    let source = Handle::upcast::<dyn Source>(&page);
    sink.write("old").unwrap();
    assert_eq!(source.read().unwrap(), "old");

    registry.swap("it", HostClass::new::<dyn Document>(|| Page("new".into()))).unwrap();
    sink.write("er").unwrap();
    assert_eq!((source.read().unwrap(), page.length()), ("newer".into(), Ok(5)));
    assert_eq!(Handle::upcast::<dyn Named>(&sink).name().unwrap(), "page");

    let narrower = registry.swap("it", HostClass::new::<dyn Source>(Page::default));
    assert!(matches!(narrower, Err(Error::Interface { .. })), "{narrower:?}");
    assert!(matches!(registry.get::<dyn Ledger>("it"), Err(Error::Interface { .. })));
}

#[test]
fn a_class_can_be_loaded_as_a_supertrait_of_its_interface() {
    let registry = Registry::new();
    let sink = registry.load::<dyn Sink>("it", plugin("methods")).unwrap();
    assert_eq!((sink.write("x"), sink.title()), (Ok(()), Ok("the page".into())));
    // A later version need not be a `Source`, so nobody may count on that.
    assert!(matches!(registry.get::<dyn Source>("it"), Err(Error::Interface { .. })));
}

#[test]
fn a_changed_supertrait_is_refused() {
    #[objsys::interface]
    trait Named {
        fn name(&self) -> u32;
    }
    #[objsys::interface]
    trait Sink: Named {
        fn write(&mut self, text: &str);
    }
    let error = Registry::new().load::<dyn Sink>("it", plugin("methods")).unwrap_err();
    assert!(error.to_string().contains("method `name` of `Sink` differs"), "{error}");
}

#[test]
fn a_proxy_serves_code_that_is_written_against_the_trait() {
    fn generic(document: &mut impl Document) -> (&'static str, &str) {
        document.write("text");
        (document.name(), document.read())
    }
    let (registry, page) = load::<dyn Document>();
    let mut proxy = Handle::proxy(&page);
    assert_eq!(generic(&mut proxy), ("page", "text"));
    assert_eq!(finish(proxy.read_later()), "text");
    assert_eq!(finish(proxy.read_after("a ")), "a text");
    assert_eq!(proxy.margins(), (&[0.5][..], Some(&Margin(1.5)), "margins".as_ref()));
    assert_eq!((proxy.keywords(), proxy.bytes()), (&["plain", "text"][..], Some(&b"text"[..])));
    assert!(std::ptr::eq(proxy.name(), proxy.name()) && std::ptr::eq(proxy.read(), proxy.read()));

    let boxed: Box<dyn Document> = Box::new(proxy);
    assert_eq!(format!("{boxed:?} {}", boxed.length()), r#"Proxy<dyn Document>("it") 4"#);
    registry.unload("it").unwrap();
    let panic = catch_unwind(AssertUnwindSafe(|| boxed.length())).unwrap_err();
    assert_eq!(
        panic.downcast_ref::<String>().unwrap(),
        "cannot call `length`: object `it` is unloaded"
    );
}

#[test]
fn interfaces_with_no_common_root_combine() {
    #[objsys::interface]
    trait Text {
        fn text(&self) -> String;
    }
    #[objsys::interface]
    trait Both: Text + Sink {
        fn both(&self) -> String {
            self.text() + self.name()
        }
    }
    impl Text for Page {
        fn text(&self) -> String {
            self.0.clone()
        }
    }
    impl Both for Page {}

    let registry = Registry::new();
    let page = registry.register::<dyn Both>("it", Page::default()).unwrap();
    registry.get::<dyn Sink>("it").unwrap().write("a ").unwrap();
    assert_eq!(registry.get::<dyn Text>("it").unwrap().text().unwrap(), "a ");
    assert_eq!(page.both().unwrap(), "a page");
}

#[test]
fn the_proxy_does_not_collide_with_a_blanket_impl() {
    #[objsys::interface]
    trait Text {
        fn text(&self) -> String;
    }
    impl<T: std::fmt::Debug + Send + Sync> Text for T {
        fn text(&self) -> String {
            format!("{self:?}")
        }
    }
    assert_eq!(Handle::proxy(&Handle::<dyn Text>::new(Some(1))).text(), "Some(1)");
}

#[test]
fn a_plugin_says_which_interfaces_its_classes_have() {
    let plugin = plugin("methods");
    let of_page = plugin.interfaces().filter(|(class, _)| *class == "Page").map(|it| it.1);
    assert_eq!(Vec::from_iter(of_page), ["Document", "Source", "Sink", "Named"]);
    assert_eq!(Vec::from_iter(plugin.classes_with::<dyn Sink>()), ["Page"]);

    mod changed {
        #[objsys::interface]
        pub trait Ledger {
            fn total(&self) -> f32;
        }
    }
    assert_eq!(plugin.classes_with::<dyn changed::Ledger>().count(), 0);
}

#[test]
fn a_wrong_interface_says_that_no_class_has_it() {
    let load = |package| Registry::new().load::<dyn super::Latch>("it", plugin(package));
    let error = load("methods").unwrap_err().to_string();
    let expected = "does not fit `it`: no class has the interface `Latch`: \
         `Book` has `Ledger`, `Page` has `Document`, `Shop` has `Workshop`";
    assert!(error.starts_with("methods ") && error.ends_with(expected), "{error}");
    let error = load("tally-v1").unwrap_err().to_string();
    assert!(
        error.contains("no class has the interface: expected the interface `Latch`"),
        "{error}"
    );
}

#[test]
fn an_interface_may_have_a_blanket_impl_that_covers_its_proxy() {
    #[objsys::interface]
    trait Size {
        fn size(&self) -> usize;
    }
    impl<T: Send + Sync> Size for T {
        fn size(&self) -> usize {
            size_of::<T>()
        }
    }
    #[objsys::interface]
    trait Width {
        fn width(&self) -> usize;
    }
    impl<T: Send + Sync + ?Sized> Width for T {
        fn width(&self) -> usize {
            size_of_val(self)
        }
    }
    #[objsys::interface]
    trait Later {
        async fn later(&self) -> usize;
    }
    impl<T: Send + Sync> Later for T {
        async fn later(&self) -> usize {
            size_of::<T>()
        }
    }
    #[objsys::interface(no_proxy)]
    trait Alias: Named {}
    impl<T: Named> Alias for T {}

    // The impl covers the handle too, so its own methods are reached with `*`.
    assert_eq!((*Handle::<dyn Size>::new(0u16)).size(), Ok(2));
    assert_eq!((*Handle::<dyn Width>::new(0u32)).width(), Ok(4));
    assert_eq!(finish((*Handle::<dyn Later>::new(0u64)).later()), Ok(8));
    assert_eq!(Handle::<dyn Alias>::new(Page::default()).name().unwrap(), "page");
}

#[test]
fn an_async_interface_and_one_for_closures_have_proxies() {
    #[objsys::interface(proxy)]
    trait Later {
        async fn later(&self) -> u32;
    }
    impl Later for u32 {
        async fn later(&self) -> u32 {
            *self
        }
    }
    #[objsys::interface]
    trait Now {
        fn now(&self) -> u32;
    }
    impl<F: Fn() -> u32 + Send + Sync> Now for F {
        fn now(&self) -> u32 {
            self()
        }
    }

    assert_eq!(finish(Handle::proxy(&Handle::<dyn Later>::new(7)).later()), 7);
    assert_eq!(Handle::proxy(&Handle::<dyn Now>::new(|| 8)).now(), 8);
}
