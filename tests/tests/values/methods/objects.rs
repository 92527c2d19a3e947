//! Trait objects in signatures.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll::Ready;

use objsys::{CallError, Handle, Holder, Registry};
use objsys_tests::PATIENCE;

use super::classes::{Open, Page};
use super::interface::{Document, Workshop};
use super::{Door, Task, load};
use crate::support::{finish, held_only_by};

/// Unloads the object, and checks that `value` alone keeps its plugin mapped until it is dropped.
#[track_caller]
fn assert_holds_the_plugin<T>(registry: &Registry, mut value: T, still_works: impl FnOnce(&mut T)) {
    let retirement = registry.unload("it").unwrap();
    held_only_by(&retirement, &Holder::Objects(1));
    still_works(&mut value);
    drop(value);
    retirement.wait(PATIENCE).unwrap();
}

#[test]
fn an_object_can_be_lent_in_either_direction() {
    let (registry, shop) = load::<dyn Workshop>();
    let mut page = Page("a ".into());
    shop.fill(&mut page).unwrap();
    assert_eq!(shop.describe(&page, Some(&page)).unwrap(), r#"the page: a page Some("page")"#);

    let mut seen = Vec::new();
    shop.visit(&mut |source| seen.push(source.read().to_owned())).unwrap();
    assert_eq!(seen, ["one", "two"]);

    let named = registry.register::<dyn Document>("named", page).unwrap();
    assert_eq!(shop.describe(&Handle::proxy(&named), None).unwrap(), "the page: a page None");
    registry.unload("named").unwrap();
    let error = shop.describe(&Handle::proxy(&named), None).unwrap_err();
    assert!(
        matches!(&error, CallError::Panicked { message, .. } if message.contains("is unloaded"))
    );
    registry.unload("it").unwrap().wait(PATIENCE).unwrap();
}

#[test]
fn an_async_method_borrows_an_object_until_it_ends_or_is_dropped() {
    let ((_registry, shop), mut page) = (load::<dyn Workshop>(), Page::default());
    drop(Task::pending(shop.fill_later(&mut page, Door::default().handle())));
    page.0 += ", ";
    finish(shop.fill_later(&mut page, Handle::new(Open))).unwrap();
    assert_eq!(page.0, "before, before after");
}

#[test]
fn a_lent_object_that_is_smuggled_out_of_its_call_fails() {
    use std::any::Any;
    use std::sync::Mutex;

    use super::interface::Sink;

    type Proxy = <dyn Sink as objsys::Interface>::Proxy;

    #[objsys::interface]
    trait Thief {
        fn steal(&self, sink: &mut dyn Sink);
    }
    struct Swapper(Arc<Mutex<Proxy>>);
    impl Thief for Swapper {
        fn steal(&self, sink: &mut dyn Sink) {
            let sink: &mut dyn Any = sink;
            std::mem::swap(sink.downcast_mut().unwrap(), &mut *self.0.lock().unwrap());
        }
    }
    let loot = Arc::new(Mutex::new(Handle::proxy(&Handle::<dyn Sink>::new(Page::default()))));
    let mut page = Page::default();
    Handle::<dyn Thief>::new(Swapper(loot.clone())).steal(&mut page).unwrap();
    catch_unwind(|| loot.lock().unwrap().write("late")).unwrap_err();
    assert_eq!(page.0, "");
}

#[test]
fn a_boxed_interface_crosses_and_holds_its_plugin() {
    let (registry, shop) = load::<dyn Workshop>();
    assert_eq!(shop.keep(Arc::new(Page::default())).unwrap(), "");
    assert_eq!(shop.keep(Arc::new(Page::default())).unwrap(), "the page");
    assert_eq!(shop.open("").unwrap().unwrap_err(), "nothing to open");
    assert_holds_the_plugin(&registry, shop.open("a").unwrap().unwrap(), |document| {
        document.write("b");
        assert_eq!((document.read(), document.length()), ("ab", 2));
    });
}

#[test]
fn a_plugin_keeps_a_closure_until_it_drops_it() {
    let ((_registry, shop), captured) = (load::<dyn Workshop>(), Arc::new(10));
    let kept = captured.clone();
    shop.subscribe(Box::new(move |event| event.len() + *kept)).unwrap();
    assert_eq!((shop.publish("abc"), Arc::strong_count(&captured)), (Ok(13), 2));
    shop.unsubscribe_all().unwrap();
    assert_eq!(Arc::strong_count(&captured), 1);

    let local = Rc::new("number");
    let moved = local.clone();
    assert_eq!(shop.run(Box::new(move |n| format!("{moved} {n}"))).unwrap(), "number 7");
    assert_eq!(Rc::strong_count(&local), 1);
    let error = shop.run(Box::new(|_| panic!("in the closure"))).unwrap_err();
    assert!(matches!(&error, CallError::Panicked { message, .. } if message == "in the closure"));
}

#[test]
fn a_closure_that_is_not_delivered_is_dropped() {
    let ((registry, shop), captured) = (load::<dyn Workshop>(), Arc::new(0));
    registry.unload("it").unwrap();
    let kept = captured.clone();
    shop.subscribe(Box::new(move |_| *kept)).unwrap_err();
    assert_eq!(Arc::strong_count(&captured), 1);
}

#[test]
fn a_returned_closure_holds_its_plugin() {
    let (registry, shop) = load::<dyn Workshop>();
    assert_holds_the_plugin(&registry, shop.counter(4).unwrap(), |next| {
        let elsewhere = std::thread::scope(|scope| scope.spawn(&mut *next).join().unwrap());
        assert_eq!([elsewhere, next()], [5, 6]);
    });
}

#[test]
fn an_iterator_is_lazy_and_holds_its_plugin() {
    let (registry, shop) = load::<dyn Workshop>();
    assert_eq!(shop.sum(Box::new(1..=4)), Ok(10));
    assert_holds_the_plugin(&registry, shop.numbers(11).unwrap(), |numbers| {
        assert_eq!([numbers.next(), numbers.next()], [Some(11), Some(12)]);
        let panic = catch_unwind(AssertUnwindSafe(|| numbers.next())).unwrap_err();
        assert_eq!(panic.downcast_ref::<String>().unwrap(), "unlucky");
        assert_eq!(numbers.last(), Some(19));
    });
}

#[test]
fn a_stream_wakes_its_reader_and_lets_its_plugin_go_at_its_end() {
    let ((registry, shop), door) = (load::<dyn Workshop>(), Door::default());
    let mut ticks = shop.ticks(2, door.handle()).unwrap();
    let retirement = registry.unload("it").unwrap();
    held_only_by(&retirement, &Holder::Objects(1));

    let mut first = Task::pending(poll_fn(|context| ticks.as_mut().poll_next(context)));
    door.open();
    assert!(first.is_woken());
    assert_eq!(first.poll(), Ready(Some(0)));
    drop(first);
    let rest = [(); 3].map(|()| finish(poll_fn(|context| ticks.as_mut().poll_next(context))));
    assert_eq!(rest, [Some(1), None, None]);
    retirement.wait(PATIENCE).unwrap();
}

#[test]
fn a_boxed_future_outlives_its_object() {
    let ((registry, shop), door) = (load::<dyn Workshop>(), Door::default());
    let mut later = Task::pending(shop.later(door.handle()).unwrap());
    let retirement = registry.unload("it").unwrap();
    door.open();
    assert_eq!(later.poll(), Ready("Ok(())".to_owned()));
    retirement.wait(PATIENCE).unwrap();
}

#[test]
fn a_method_that_returns_a_borrowing_future_is_async_even_through_dyn() {
    let ((registry, shop), door) = (load::<dyn Workshop>(), Door::default());
    let page = Page("text".into());
    drop(Task::pending(shop.quote(&page, door.handle())));
    let mut quoted = Task::pending(shop.quote(&page, door.handle()));
    door.open();
    assert_eq!(quoted.poll(), Ready(Ok("> text".to_owned())));
    drop(quoted);
    registry.unload("it").unwrap().wait(PATIENCE).unwrap();
}
