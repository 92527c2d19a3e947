//! What is particular to `anyhow`, `bytes`, `http` and `serde_json`.

use objsys::{Error, Holder, Registry};
use objsys_tests::{PATIENCE, looks_retired};
use serde_json::Value as Json;
use values_api::counting;

use super::api::standard::{Bytes, Comparable, HeaderMap, Others, Request, Response, Uses};
use super::{assert_fails, property, with_plugin};
use crate::random::any;
use crate::support::{held_only_by, image_of};

const LARGE: usize = 32 << 10;

#[test]
fn an_error_outlives_its_plugin() {
    with_plugin(|plugin| {
        let (registry, image) = (Registry::new(), image_of(&plugin));
        let error =
            registry.load::<dyn Uses>("it", plugin).unwrap().parse("x").unwrap().unwrap_err();
        registry.unload("it").unwrap().wait(PATIENCE).unwrap();
        assert!(looks_retired(image));
        assert_eq!(format!("{error:#}"), "cannot start: bad port: invalid digit found in string");
    });
}

#[test]
fn large_bytes_are_shared_and_keep_their_plugin_mapped() {
    with_plugin(|plugin| {
        let (registry, image) = (Registry::new(), image_of(&plugin));
        let it = registry.load::<dyn Uses>("it", plugin).unwrap();
        let (small, copied_from) = it.produce(LARGE - 1).unwrap();
        let (large, address) = it.produce(LARGE).unwrap();
        assert_ne!(small.as_ptr().addr(), copied_from);
        assert_eq!(large.as_ptr().addr(), address);

        let (tail, retirement) = (large.slice(LARGE - 2..), registry.unload("it").unwrap());
        drop(large);
        objsys_tests::eventually("only the bytes hold it", || {
            let held = retirement.wait(PATIENCE / 10_000);
            matches!(held, Err(Error::StillHeld { holders, .. }) if matches!(holders[..], [Holder::Objects(1)]))
        });
        assert_eq!(tail, [7, 7][..]);
        drop(tail);
        retirement.wait(PATIENCE).unwrap();
        assert!(looks_retired(image));
        assert_eq!(small, vec![7; LARGE - 1]);
    });
}

#[test]
fn bytes_that_are_handed_back_keep_their_first_owner() {
    with_plugin(|plugin| {
        let (registry, image) = (Registry::new(), image_of(&plugin));
        let it = registry.load::<dyn Comparable>("it", plugin).unwrap();
        let first = Bytes::from(vec![1; 4 * LARGE]);
        let mut bytes = it.bytes(7, first.clone(), 0.5).unwrap();
        let before = counting::balance();
        for _ in 0..10_000 {
            bytes = it.bytes(7, bytes.slice(1..), 0.5).unwrap();
        }
        assert_eq!(counting::balance(), before);
        assert_eq!(bytes.as_ptr(), first[10_000..].as_ptr());

        registry.unload("it").unwrap().wait(PATIENCE).unwrap();
        assert!(looks_retired(image));
        assert_eq!(bytes, first[10_000..]);
    });
}

#[test]
fn requests_and_responses_come_back() {
    property::<dyn Others>(100, |it, rng| {
        let mut request = Request::new(any::<Bytes>(rng));
        (*request.method_mut(), *request.uri_mut()) = any(rng);
        (*request.version_mut(), *request.headers_mut()) = any(rng);
        let mut response = Response::new(any::<String>(rng));
        (*response.status_mut(), *response.version_mut(), *response.headers_mut()) = any(rng);

        // A sensitive value prints as such, so the text shows that too.
        let parts = (request.clone().into_parts().0, response.clone().into_parts().0);
        let sent = format!("{request:?} {response:?} {parts:?}");
        let (request, response) = (it.request(7, request, 0.5), it.response(7, response, 0.5));
        let (request, response) = (request.unwrap(), response.unwrap());
        assert_eq!(
            format!("{request:?} {response:?} {:?}", it.parts(7, parts, 0.5).unwrap()),
            sent
        );
    });
}

#[test]
fn the_lender_of_a_request_keeps_its_extensions() {
    property::<dyn Uses>(2, |it, _| {
        let mut request = Request::builder().extension(5u8).body(Bytes::new()).unwrap();
        it.authorize(&mut request).unwrap();
        let headers: &HeaderMap = request.headers();
        assert_eq!(
            (headers["x-user"].as_bytes(), request.extensions().get()),
            (&b"guest"[..], Some(&5u8))
        );
    });
}

#[test]
fn extensions_follow_their_request_and_each_side_reads_its_own() {
    property::<dyn Uses>(50, |it, rng| {
        let users: Vec<Option<String>> = any(rng);
        let of = |user: &String| Request::builder().extension(user.clone()).body(Bytes::new());
        let mut requests =
            Vec::from_iter(users.iter().map(|it| it.as_ref().map(|it| of(it).unwrap())));
        it.number(&mut requests).unwrap();
        let users = Vec::from_iter(users.iter().flatten().rev());
        assert_eq!(requests.iter().flatten().count(), users.len());
        for (number, request) in requests.iter().flatten().enumerate() {
            assert_eq!(request.extensions().get(), Some(users[number]));
            assert_eq!(request.extensions().get::<usize>(), None);
            assert_eq!(it.number_of(request), Ok(Some(number)));
        }
    });
}

#[test]
fn only_a_plugins_own_extension_keeps_it_mapped() {
    with_plugin(|plugin| {
        let registry = Registry::new();
        let it = registry.load::<dyn Uses>("it", plugin).unwrap();
        let mut passed_on = Request::builder().extension(5u8).body(Bytes::new()).unwrap();
        let mut numbered = vec![Some(passed_on.clone())];
        it.authorize(&mut passed_on).unwrap();
        it.number(&mut numbered).unwrap();
        let retirement = registry.unload("it").unwrap();
        held_only_by(&retirement, &Holder::Objects(1));
        drop(numbered);
        retirement.wait(PATIENCE).unwrap();
        assert_eq!(passed_on.extensions().get(), Some(&5u8));
    });
}

#[test]
fn a_json_error_keeps_its_message_and_position() {
    property::<dyn Others>(2, |it, _| {
        let make = || serde_json::from_str::<Json>("[\n  1,,").unwrap_err();
        let facts = |it: serde_json::Error| (it.to_string(), it.line(), it.column());
        assert_eq!(facts(it.json_error(7, make(), 0.5).unwrap()), facts(make()));
    });
}

#[test]
fn json_that_is_too_deep_is_refused() {
    let nested = |depth| (0..depth).fold(Json::Null, |inner, _| Json::Array(vec![inner]));
    property::<dyn Comparable>(2, |it, _| {
        assert_eq!(it.json(7, nested(128), 0.5), Ok(nested(128)));
        assert_fails(it.json(7, nested(4100), 0.5), "too deep");
    });
}
