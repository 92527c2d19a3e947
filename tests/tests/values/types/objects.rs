//! Trait objects go there and back with random contents. Each is also dropped part of the way
//! through, or made to panic, and neither side may leak.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;

use futures_util::{StreamExt, stream};
use objsys::Handle;

use super::api::objects::*;
use super::property;
use crate::random::any;
use crate::support::poll_once;

/// Polls without sleeping, and with a waker that allocates nothing.
fn finish<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    let mut polls = (0..100).map(|_| poll_once(future.as_mut()));
    match polls.find(|poll| poll.is_ready()) {
        Some(std::task::Poll::Ready(output)) => output,
        _ => panic!("the future does not end"),
    }
}

/// Panics without the panic hook, whose captured output would count as a leak.
fn fail() -> ! {
    resume_unwind(Box::new("as asked"))
}

#[test]
fn a_lent_object_is_read_and_changed_even_by_a_call_that_is_cancelled() {
    property::<dyn Objects>(100, |it, rng| {
        let (from, mut to): (Trees, Trees) = (any(rng), Vec::new());
        it.copy(&from, &mut to).unwrap();
        finish(it.copy_later(&from, &mut to)).unwrap();
        assert_eq!(to, [&from[..], &from].concat());

        let (mut part, copied) = (Vec::new(), rng.usize(..=from.len()));
        let mut call = Box::pin(it.copy_later(&from, &mut part));
        (0..=copied).for_each(|_| _ = poll_once(call.as_mut()));
        drop(call);
        assert_eq!(part, from[..copied]);
    });
}

#[test]
fn boxed_and_counted_objects_come_back() {
    property::<dyn Objects>(100, |it, rng| {
        let (all, extra): (Vec<Trees>, Tree) = (any(rng), any(rng));
        let boxes = all.iter().map(|trees| Box::new(trees.clone()) as Box<dyn Stack>);
        let boxes = it.boxed(boxes.collect()).unwrap();
        assert_eq!(boxes.len(), all.len());
        for (mut stack, mut trees) in boxes.into_iter().zip(all) {
            stack.push(extra.clone());
            trees.push(extra.clone());
            assert_eq!(stack.trees(), trees);
        }

        let trees: Option<Trees> = any(rng);
        let stack = it.counted(trees.clone().map(|trees| Arc::new(trees) as _)).unwrap();
        assert_eq!(stack.map(|stack| stack.trees()), trees);
    });
}

#[test]
fn closures_come_back_and_may_be_called_or_not() {
    property::<dyn Objects>(100, |it, rng| {
        let (captured, argument): (Tree, Tree) = (any(rng), any(rng));
        let copy = captured.clone();
        let pair = it.shared(Arc::new(move |tree| vec![copy.clone(), tree.clone()])).unwrap();
        assert_eq!(pair(&argument), [captured.clone(), argument]);

        let (mut first, mut second): (Trees, Trees) = (any(rng), any(rng));
        let (mut kept, expected) = (Vec::new(), first.clone());
        let mut swap =
            it.changing(Box::new(move |trees| std::mem::swap(trees, &mut kept))).unwrap();
        swap(&mut first);
        swap(&mut second);
        assert_eq!((first, second), (Vec::new(), expected));

        let (copy, panics) = (captured.clone(), rng.bool());
        let once = it.once(Box::new(move || if panics { fail() } else { copy })).unwrap();
        if rng.bool() {
            assert_eq!(catch_unwind(AssertUnwindSafe(once)).ok(), (!panics).then_some(captured));
        }
    });
}

#[test]
fn an_iterator_comes_back_and_may_be_dropped_or_panic_at_any_item() {
    property::<dyn Objects>(100, |it, rng| {
        let trees: Trees = any(rng);
        let items = it.iterator(Box::new(trees.clone().into_iter())).unwrap();
        assert_eq!(items.collect::<Trees>(), trees);

        let sent = trees.clone().into_iter().chain(std::iter::from_fn(|| fail()));
        let (mut items, taken) = (it.iterator(Box::new(sent)).unwrap(), rng.usize(..=trees.len()));
        assert_eq!(items.by_ref().take(taken).collect::<Trees>(), trees[..taken]);
        assert_eq!(
            catch_unwind(AssertUnwindSafe(|| items.next())).ok(),
            trees.get(taken).map(|it| Some(it.clone()))
        );
    });
}

#[test]
fn a_stream_comes_back_and_may_be_dropped_while_it_is_pending() {
    property::<dyn Objects>(100, |it, rng| {
        let trees: Trees = any(rng);
        let echo = || it.stream(Box::pin(stream::iter(trees.clone()))).unwrap();
        assert_eq!(finish(echo().collect::<Trees>()), trees);

        let (mut items, taken) = (echo(), rng.usize(..=trees.len()));
        assert_eq!(finish(items.by_ref().take(taken).collect::<Trees>()), trees[..taken]);
        assert_eq!(poll_once(pin!(items.next())).is_pending(), taken < trees.len());
    });
}

#[test]
fn a_future_comes_back_and_may_be_dropped_at_any_point() {
    property::<dyn Objects>(100, |it, rng| {
        let tree: Tree = any(rng);
        let echo = |tree| {
            let later = async {
                pause().await;
                tree
            };
            it.future(Box::pin(later)).unwrap()
        };
        drop(echo(tree.clone()));
        assert!(poll_once(echo(tree.clone()).as_mut()).is_pending());
        assert_eq!(finish(echo(tree.clone())), tree);
    });
}

#[test]
fn borrowed_results_are_copied_for_a_handle_and_for_a_proxy() {
    property::<dyn Library>(100, |it, rng| {
        let (titles, mut proxy): (Vec<String>, _) = (any(rng), Handle::proxy(it));
        titles.iter().for_each(|title| proxy.add_any(title));
        assert_eq!(it.titles().unwrap(), titles);
        assert_eq!(proxy.titles().collect::<Vec<_>>(), titles);
        assert_eq!(proxy.first(), titles.first().map(Cow::from));
        assert_eq!(proxy.ends(), [titles.first(), titles.last()].map(|it| it.map(|it| &**it)));
        assert_eq!(proxy.sections(), &["poems", "plays", "maps"][..titles.len()]);
        assert_eq!((finish(it.count()), finish(proxy.count())), (Ok(titles.len()), titles.len()));
        it.clear().unwrap();
    });
}

#[test]
fn errors_that_are_borrowed_or_not_send_cross_as_text() {
    property::<dyn Library>(20, |it, rng| {
        let (outer, inner): (String, String) = (any(rng), any(rng));
        let cause = anyhow::anyhow!(inner.clone()).context(outer.clone());
        let error = it.fail(&*cause).unwrap().unwrap_err();
        assert_eq!(error.to_string(), format!("{outer}: {inner}"));
    });
}

#[test]
fn a_restarted_call_writes_its_argument_back_once() {
    property::<dyn Library>(20, |it, rng| {
        let (before, title): (Vec<String>, String) = (any(rng), any(rng));
        let mut titles = before.clone();
        it.add_to(&mut titles, &title).unwrap();
        assert_eq!(titles, [before, vec![title]].concat());
    });
}

#[test]
#[should_panic = "a proxy has no `new`"]
fn a_proxy_cannot_be_constructed_through_its_trait() {
    <dyn Library as objsys::Interface>::Proxy::new();
}
